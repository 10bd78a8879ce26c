"""This module does the work of the command fit: it chooses the library's function, calls it, and reports.

Which words --cov and --method may have depends on that function. So they are cast to its types here, and it refuses a
wrong word in its own message.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias, cast

from ..base._types import CopulaCovariance, Criterion, JointCovariance, JointMethod, MarginCovariance
from ..copulas._registry import resolve_family
from ..inference import Fit, JointFit, MarginFit, Status, VineFit, fit, fit_joint, fit_margin, fit_vine
from ..inference._explicit import DEFAULT_COV, DEFAULT_CRITERION, DEFAULT_METHOD, DEFAULT_REPLICATES
from ..inference.selection._candidates import is_auto, is_vine
from ..inference.vine._options import MaxTrees
from ..results._estimates import notes_of, tail_notes
from ..results._profile import Profile
from ..tables._export import write_table
from ._arguments import FitArguments
from ._model_inputs import NONPARAMETRIC, Inputs, margins_option, probabilities, read_inputs
from ._parsing import fixed_values, split_list
from ._profiles import profiles_figure, profiles_of, profiles_report, profiles_summary
from ._writing import PICTURE_FORMATS, check_target, print_json, write_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Result: TypeAlias = Fit | VineFit | MarginFit | JointFit

# --json reports these attributes of a result.
_REPORTED = "names params se fixed loglik edf edf_by_term aic bic converged status cov_type n n_dropped"
_COPULA_FLAGS = ("family", "families", "max_trees", "threshold", "conditioning")


class _Selection(NamedTuple):
    """This holds the flags that steer the choice of a family or of a vine, as the library takes them."""

    families: list[str] | None
    max_trees: MaxTrees
    threshold: float
    conditioning: list[str]


def _selection(arguments: FitArguments) -> _Selection:
    """Read the flags that steer a selection, and refuse those that the family has no use for."""
    trees = arguments.max_trees
    max_trees = int(trees) if trees is not None and trees.isdecimal() else cast(Literal["auto"] | None, trees)
    conditioning = split_list(arguments.conditioning)
    if not is_vine(arguments.family) and (max_trees is not None or arguments.threshold or conditioning):
        raise ValueError("--max-trees, --threshold and --conditioning need --family vine.")
    if arguments.families and not (is_vine(arguments.family) or is_auto(arguments.family)):
        raise ValueError("--families are the candidates of --family auto or --family vine.")
    return _Selection(split_list(arguments.families) or None, max_trees, arguments.threshold, conditioning)


def _criterion(arguments: FitArguments) -> Criterion:
    """Return the user's criterion, or else the library's own default, which it never warns of as unused."""
    return arguments.criterion if "criterion" in arguments.given_flags else DEFAULT_CRITERION


def _replicates(arguments: FitArguments) -> int:
    """Return the number of resamples, or the library's own default if there is no --cov that could use them."""
    return arguments.replicates if arguments.cov else DEFAULT_REPLICATES


def _fit_copula(inputs: Inputs, arguments: FitArguments) -> Fit | VineFit:
    """Fit a copula or a vine to the losses' probabilities, with no laws for the margins."""
    has_incomplete_losses = inputs.censored is not None or inputs.truncated is not None
    if has_incomplete_losses or (arguments.method and not is_vine(arguments.family)):
        raise ValueError("--censored, --truncated and --method need laws as margins, such as --margins lognormal.")
    selection = _selection(arguments)
    formula = inputs.formulas.of_copula()
    cov = cast(CopulaCovariance | None, arguments.cov or None)
    if cov is None and arguments.margins != "uniform":
        cov = "rank"  # The standard errors then allow for the estimation of the margins.
    u = probabilities(inputs, arguments)
    if is_vine(arguments.family):
        return fit_vine(
            u,
            families=selection.families,
            criterion=_criterion(arguments),
            formula=formula,
            data=inputs.frame,
            weights=arguments.weights,
            method=cast(Literal["stepwise", "ml"], arguments.method or "stepwise"),
            max_trees=selection.max_trees,
            threshold=selection.threshold,
            conditioning=selection.conditioning,
            cov=cov,
            ties=arguments.ties,
            cluster=arguments.cluster,
            fixed=fixed_values(arguments.fixed),
            replicates=_replicates(arguments),
            seed=arguments.seed,
        )
    return fit(
        arguments.family,
        u,
        weights=arguments.weights,
        cov=cov or DEFAULT_COV,
        formula=formula,
        data=inputs.frame,
        ties=arguments.ties,
        cluster=arguments.cluster,
        fixed=fixed_values(arguments.fixed),
        families=selection.families,
        criterion=_criterion(arguments),
        replicates=_replicates(arguments),
        seed=arguments.seed,
    )


def _fit_joint(inputs: Inputs, arguments: FitArguments) -> JointFit:
    """Fit a copula or a vine together with a law for each loss. A lone law is that of every loss."""
    laws = split_list(arguments.margins)
    selection = _selection(arguments)
    return fit_joint(
        arguments.family,
        inputs.losses,
        laws[0] if len(laws) == 1 else laws,
        method=cast(JointMethod, arguments.method or DEFAULT_METHOD),
        formula=inputs.formulas.main,
        margin_covariates=inputs.formulas.by_loss,
        censored=inputs.censored,
        truncated=inputs.truncated,
        weights=arguments.weights,
        cov=cast(JointCovariance | None, arguments.cov or None),
        data=inputs.frame,
        cluster=arguments.cluster,
        fixed=fixed_values(arguments.fixed),
        families=selection.families,
        criterion=_criterion(arguments),
        max_trees=selection.max_trees,
        threshold=selection.threshold,
        conditioning=selection.conditioning,
        replicates=_replicates(arguments),
        seed=arguments.seed,
    )


def _fit_margin(inputs: Inputs, arguments: FitArguments) -> MarginFit:
    """Fit one law to the only column of losses."""
    laws = split_list(arguments.margins)
    if len(laws) != 1 or arguments.method:
        raise ValueError("One column takes one law as --margins, and no --method. To rank laws, use mgljax margins.")
    arguments.warn_of_unused(_COPULA_FLAGS, "one column has no copula. Give two or more --columns.")
    return fit_margin(
        laws[0],
        inputs.losses[0],
        inputs.formulas.main,
        censored=inputs.censored,
        truncated=inputs.truncated,
        weights=arguments.weights,
        cov=cast(MarginCovariance, arguments.cov or DEFAULT_COV),
        data=inputs.frame,
        cluster=arguments.cluster,
        fixed=fixed_values(arguments.fixed),
        criterion=_criterion(arguments),
        replicates=_replicates(arguments),
        seed=arguments.seed,
    )


def _fit(arguments: FitArguments) -> _Result:
    """Read the file, and fit the kind of model that --margins and the number of columns ask for."""
    has_laws = margins_option(arguments) not in NONPARAMETRIC
    inputs = read_inputs(arguments, least_columns=1 if has_laws else 2)
    if not arguments.cov:
        arguments.warn_of_unused(["replicates"], "the standard errors are not resampled. Add --cov bootstrap.")
    result: _Result
    if not has_laws:
        result = _fit_copula(inputs, arguments)
    elif arguments.ties != "auto":
        raise ValueError("--ties is for ranks. With laws as margins, counts and censored values are intervals already.")
    elif len(inputs.losses) > 1:
        result = _fit_joint(inputs, arguments)
    else:
        result = _fit_margin(inputs, arguments)
    # The incomplete rows were left out before the library saw the data, so it could not count them.
    return replace(result, n_dropped=inputs.dropped)


def _print_result(result: _Result, profiles: list[Profile], as_json: bool) -> None:
    """Print a result's summary and any profile intervals, or its main figures as JSON."""
    if not as_json:
        print(result.summary())
        if profiles:
            print(f"\n{profiles_summary(profiles)}")
        return
    model_attribute = "law" if isinstance(result, MarginFit) else "family"
    report = {name: getattr(result, name) for name in (model_attribute, *_REPORTED.split())}
    report["notes"] = [*notes_of(result), *tail_notes(result)]
    dependence = result.copula_fit if isinstance(result, JointFit) and result.family == "vine" else result
    if isinstance(dependence, VineFit):
        report["edges"] = dependence.edges.reset_index().to_dict("records")
    if profiles:
        report["profiles"] = profiles_report(profiles)
    print_json(report)


def _write_files(result: _Result, arguments: FitArguments) -> None:
    """Write the model and the plots that were asked for, unless the fit failed."""
    if result.status not in (Status.CONVERGED, Status.BOUNDARY):
        raise ValueError("The fit did not converge, so no file was written.")
    if arguments.save is not None:
        result.save(arguments.save)
    if arguments.plot is not None:
        write_figure(result.plot(arguments.seed), arguments.plot)
    if arguments.plot_terms is not None:
        from ..plots import terms

        write_figure(terms(result), arguments.plot_terms)
    if arguments.influence is not None:
        write_table(result.influence().rename_axis("line").reset_index(allow_duplicates=True), arguments.influence)
    if arguments.plot_influence is not None:
        from ..plots import influence

        write_figure(cast("Figure", influence(result).figure), arguments.plot_influence)


def run_fit(arguments: FitArguments) -> None:
    """Check the flags that need no data, fit the model, write its files, and print it."""
    if not (is_auto(arguments.family) or is_vine(arguments.family)):
        resolve_family(arguments.family)  # This refuses an unknown family before the file is read.
    check_target("--save", arguments.save, [arguments.file, arguments.plot], endings=None)
    check_target("--plot", arguments.plot, [arguments.file], PICTURE_FORMATS)
    other_files = [arguments.file, arguments.save, arguments.plot]
    check_target("--plot-terms", arguments.plot_terms, other_files, PICTURE_FORMATS)
    other_files.append(arguments.plot_terms)
    check_target("--influence", arguments.influence, other_files)
    check_target("--plot-influence", arguments.plot_influence, other_files, PICTURE_FORMATS)
    if arguments.plot_terms is not None and not arguments.formula:
        raise ValueError('--plot-terms draws the terms of a formula. Give one, such as --formula "s(year)".')
    check_target("--plot-profile", arguments.plot_profile, [*other_files, arguments.plot_terms], PICTURE_FORMATS)
    if arguments.plot_profile is not None and not arguments.profile:
        raise ValueError("--plot-profile draws the curves of --profile. Name a parameter, or give --profile all.")
    result = _fit(arguments)
    profiles: list[Profile] = []
    # Files come first, and a failure of either step does not cost the other.
    try:
        _write_files(result, arguments)
        profiles = profiles_of(result, arguments.profile or ())
        if arguments.plot_profile is not None:
            write_figure(profiles_figure(profiles), arguments.plot_profile)
    finally:
        _print_result(result, profiles, arguments.json)

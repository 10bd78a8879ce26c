"""This module declares the flags and the help of the commands that fit models to a file.

A command's docstring is its help. Their work is in ``_fitting`` and ``_comparing``.
"""

from pathlib import Path
from typing import Annotated

import typer

from . import _options as shared
from ._arguments import CompareArguments, CrossValidateArguments, FitArguments, MarginsArguments
from ._options import LARGEST_COUNT

fitting_commands = typer.Typer()


def _vine_option(help: str) -> typer.models.OptionInfo:
    """Return an option that the help lists among those for vines."""
    return typer.Option(help=help, rich_help_panel="With --family vine")


@fitting_commands.command(
    epilog='Example: mgljax fit claims.csv --columns Building,Contents --formula "s(year)" --save model.json'
)
@shared.reads_a_file
def fit(
    context: typer.Context,
    file: shared.DataFile,
    columns: shared.Columns,
    family: Annotated[
        str, typer.Option(help="auto, vine, or a name such as survival_mgl, gumbel_180, student_t or tawn.")
    ] = "survival_mgl",
    families: Annotated[str | None, typer.Option(help="For auto or vine: the candidates, separated by commas.")] = None,
    criterion: shared.Criterion = "aic",
    max_trees: Annotated[str | None, _vine_option("Later trees are independent: a number, or auto.")] = None,
    threshold: Annotated[float, _vine_option("An edge with a smaller Kendall's tau is independent.")] = 0.0,
    conditioning: Annotated[str | None, _vine_option("Columns that simulate --given must take together.")] = None,
    formula: shared.Formula = None,
    margins: Annotated[
        str,
        typer.Option(
            help="ranks, kernel, uniform (the columns are probabilities), or laws such as glmga,hurdle(gamma). "
            "One law and one column fit that law alone."
        ),
    ] = "ranks",
    bandwidth: shared.Bandwidth = 0.2,
    ties: shared.Ties = "auto",
    method: Annotated[
        str | None, typer.Option(help="With laws as margins: ifm (two steps) or ml. For a vine: stepwise or ml.")
    ] = None,
    censored: shared.Censored = None,
    truncated: shared.Truncated = None,
    cov: Annotated[
        str | None,
        typer.Option(help="hessian, sandwich, adjusted, rank, godambe or bootstrap. The default allows for margins."),
    ] = None,
    cluster: shared.Cluster = None,
    replicates: Annotated[int, typer.Option(max=LARGEST_COUNT, help="For --cov bootstrap.")] = 500,
    seed: shared.Seed = 0,
    fixed: shared.Fixed = None,
    weights: shared.Weights = None,
    where: shared.Where = None,
    positive: shared.Positive = False,
    drop_missing: shared.DropMissing = False,
    json: shared.Json = False,
    save: Annotated[Path | None, typer.Option(help="Write the model, for predict, simulate and risk.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Write a page of diagnostic plots: .png, .pdf or .svg.")] = None,
    plot_terms: Annotated[Path | None, typer.Option(help="Likewise, each term of --formula with its band.")] = None,
    profile: Annotated[
        list[str] | None,
        typer.Option(help="A parameter whose profile-likelihood interval is wanted, or all. Repeat it."),
    ] = None,
    plot_profile: Annotated[
        Path | None, typer.Option(help="Write the curves of --profile: .png, .pdf or .svg.")
    ] = None,
    influence: Annotated[
        Path | None, typer.Option(help="Write how far each row moves each estimate, by its line: .csv, .xlsx, ...")
    ] = None,
    plot_influence: Annotated[Path | None, typer.Option(help="Write a plot of each row's Cook's distance.")] = None,
    **reading: shared.ReadingValue,
) -> None:
    """Fit a copula, a regression, a vine, a margin or a joint model to columns of a file."""
    arguments = FitArguments(locals())
    from ._fitting import run_fit

    run_fit(arguments)


@fitting_commands.command(epilog="Example: mgljax compare claims.xlsx --columns Building,Contents --positive")
@shared.reads_a_file
def compare(
    context: typer.Context,
    file: shared.DataFile,
    columns: shared.Columns,
    families: Annotated[str | None, typer.Option(help="Separated by commas; by default all that suit.")] = None,
    rotations: Annotated[bool, typer.Option("--rotations", help="Try the rotations of --families too.")] = False,
    criterion: shared.Criterion = "aic",
    formula: shared.Formula = None,
    margins: shared.Ranks = "ranks",
    bandwidth: shared.Bandwidth = 0.2,
    ties: shared.Ties = "auto",
    fixed: shared.Fixed = None,
    weights: shared.Weights = None,
    where: shared.Where = None,
    positive: shared.Positive = False,
    drop_missing: shared.DropMissing = False,
    json: shared.Json = False,
    output: shared.Output = None,
    **reading: shared.ReadingValue,
) -> None:
    """Fit every copula family that suits the data, and rank them."""
    arguments = CompareArguments(locals())
    from ._comparing import run_compare

    run_compare(arguments)


@fitting_commands.command(epilog="Example: mgljax margins claims.csv --column loss --truncated deductible")
@shared.reads_a_file
def margins(
    file: shared.DataFile,
    columns: Annotated[str, typer.Option("--column", "--columns", help="The column of losses or counts.")],
    margins: Annotated[str | None, typer.Option(help="Laws separated by commas; by default all that suit.")] = None,
    criterion: shared.Criterion = "aic",
    formula: shared.Formula = None,
    censored: Annotated[str | None, typer.Option(help="A column that marks the values at a policy limit.")] = None,
    truncated: Annotated[str | None, typer.Option(help="A column of deductibles, or one number.")] = None,
    fixed: shared.Fixed = None,
    weights: shared.Weights = None,
    where: shared.Where = None,
    positive: shared.Positive = False,
    drop_missing: shared.DropMissing = False,
    json: shared.Json = False,
    output: shared.Output = None,
    **reading: shared.ReadingValue,
) -> None:
    """Fit every law that suits a column, and rank them."""
    arguments = MarginsArguments(locals())
    from ._comparing import run_margins

    run_margins(arguments)


@fitting_commands.command(
    epilog="Example: mgljax cross-validate claims.csv --columns Building,Contents --families gumbel,tawn --order year"
)
@shared.reads_a_file
def cross_validate(
    file: shared.DataFile,
    columns: shared.Columns,
    families: Annotated[str, typer.Option(help="Separated by commas.")],
    formula: Annotated[
        list[str] | None,
        typer.Option(help='Repeat it for rival formulas; "1" is constant. Join named ones with ";".'),
    ] = None,
    folds: Annotated[int, typer.Option(max=LARGEST_COUNT, help="The number of held-out parts.")] = 5,
    cluster: Annotated[str | None, typer.Option(help="A column that labels rows to hold out together.")] = None,
    order: Annotated[
        str | None, typer.Option(help="A column of times: each period is predicted from the past.")
    ] = None,
    margins: Annotated[str, typer.Option(help="ranks, or uniform (the columns are probabilities).")] = "ranks",
    ties: shared.Ties = "auto",
    seed: shared.Seed = 0,
    fixed: shared.Fixed = None,
    weights: shared.Weights = None,
    where: shared.Where = None,
    positive: shared.Positive = False,
    drop_missing: shared.DropMissing = False,
    json: shared.Json = False,
    output: shared.Output = None,
    **reading: shared.ReadingValue,
) -> None:
    """Rank copula models by the log-likelihood of held-out rows."""
    arguments = CrossValidateArguments(locals())
    from ._comparing import run_cross_validate

    run_cross_validate(arguments)

"""This module starts the command line, and declares those commands that have no module of declarations to themselves.

A command's docstring is its help. Each imports its work only when it runs, so that the help loads neither JAX nor
pandas.
"""

import atexit
import gc
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from ..base._version import __version__
from . import _options as shared
from ._arguments import CacheArguments, PredictArguments, SimulateArguments, StudyArguments
from ._fit_commands import fitting_commands
from ._options import LARGEST_COUNT
from ._risk import RISK_EXAMPLES, risk
from ._streams import tolerant_streams

# Importing JAX and pandas makes many lasting objects, which the garbage collector would scan again and again. So it
# waits for this many new objects, and not for Python's few hundred.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(is_asked_for: bool) -> None:
    """Print the version and stop, if --version was given."""
    if is_asked_for:
        print(f"mgljax {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Copulas and copula regression for heavy-tailed losses. Start with: mgljax demo"""


@app.command()
def demo(
    replicates: Annotated[int, typer.Option(min=2, max=LARGEST_COUNT, help="For the batched fits.")] = 400,
) -> None:
    """Fit the Danish fire losses, and a batch of simulated data sets."""
    from ._demo import run_demo

    run_demo(replicates)


# The help lists the commands in the order of their registration, but add_typer would put these last.
app.registered_commands += fitting_commands.registered_commands


@app.command(epilog="Example: mgljax predict model.json years.csv --keep policy --scale tau --output tau.xlsx")
@shared.reads_a_file
def predict(
    context: typer.Context,
    model: shared.ModelFile,
    file: Annotated[Path | None, typer.Argument(help="New covariates, if the model has any.", metavar="FILE")] = None,
    scale: Annotated[str, typer.Option(help="parameter, link or tau. A vine's edges are given as tau.")] = "parameter",
    parameter: Annotated[
        str | None, typer.Option(help="What to predict: a parameter such as df or loss.mu, or a column for its mean.")
    ] = None,
    truncated: Annotated[
        str | None, typer.Option(help="For a margin: its mean above this bound, a number or a column.")
    ] = None,
    level: Annotated[float, typer.Option(help="Of the confidence band.")] = 0.95,
    keep: shared.Keep = None,
    json: shared.Json = False,
    output: shared.Output = None,
    **reading: shared.ReadingValue,
) -> None:
    """Give a saved model's dependence, or a margin's mean, at new covariates, as CSV."""
    arguments = PredictArguments(locals())
    from ._saved import run_predict

    run_predict(arguments)


@app.command(epilog="Example: mgljax simulate model.json --n 10000 --output draws.csv")
@shared.reads_a_file
def simulate(
    context: typer.Context,
    model: shared.ModelFile,
    file: Annotated[Path | None, typer.Argument(help="Covariates, if the model has any.", metavar="FILE")] = None,
    n: Annotated[
        int | None,
        typer.Option(
            "--n",
            "-n",
            min=1,
            max=LARGEST_COUNT,
            help="Draws per row of covariates (1), or in all without any (1,000).",
        ),
    ] = None,
    given: Annotated[str | None, typer.Option(help="For a joint model: known losses, such as Building=20.")] = None,
    truncated: Annotated[
        str | None,
        typer.Option(help="LOSS=BOUND pairs, each a number or a column: draw only losses above. By default ground-up."),
    ] = None,
    total: shared.Total = None,
    count: shared.Count = None,
    treaty: shared.Treaties = None,
    reinstatements: shared.Reinstatements = None,
    aggregate_deductible: shared.AggregateDeductible = 0.0,
    share: shared.Share = 1.0,
    events: Annotated[bool, typer.Option("--events", help="For a year: a row for each event, not each year.")] = False,
    keep: shared.Keep = None,
    seed: shared.Seed = 0,
    json: shared.Json = False,
    output: shared.Output = None,
    **reading: shared.ReadingValue,
) -> None:
    """Draw from a saved model, as CSV: probabilities from a copula, and losses from a joint model."""
    arguments = SimulateArguments(locals())
    from ._saved import run_simulate

    run_simulate(arguments)


app.command(epilog=RISK_EXAMPLES)(risk)


@app.command(
    epilog=(
        "Examples: mgljax study --preset paper\n\nmgljax study --family mgl "
        "--beta=-0.6,0.5,0.2 --n 200,1000 --dim 10 --checkpoint runs\n\n"
        "mgljax study --model model.json --censored-at 20 --fit-family gumbel,gaussian"
    )
)
def study(
    context: typer.Context,
    preset: Annotated[
        str | None, typer.Option(help="The paper's designs: d2, d10, dynamic, or paper for all three.")
    ] = None,
    family: Annotated[str | None, typer.Option(help="The true family.")] = None,
    model: Annotated[
        Path | None, typer.Option(help="A saved copula, vine, law or joint model, as the truth in place of --family.")
    ] = None,
    beta: Annotated[
        str | None, typer.Option(help="The coefficients of an intercept and standard normal covariates.")
    ] = None,
    params: Annotated[str | None, typer.Option(help="Other parameters, such as df=4.")] = None,
    n: Annotated[str | None, typer.Option("--n", "-n", help="Rows per data set (1,000); several make a grid.")] = None,
    dim: Annotated[str | None, typer.Option(help="The dimension (2); several make a grid.")] = None,
    reps: Annotated[int | None, typer.Option(max=LARGEST_COUNT, help="The number of replicates (1,000).")] = None,
    seed: shared.Seed = 0,
    design: Annotated[
        Path | None, typer.Option(help="A file whose columns are the covariates, intercept included.")
    ] = None,
    fit_family: Annotated[
        str | None, typer.Option(help="The family or law to fit, if not the true one; several give selection rates.")
    ] = None,
    fit_margins: Annotated[
        str | None, typer.Option(help="The laws to fit to a joint model's columns: one for all, or one for each.")
    ] = None,
    fixed: shared.Fixed = None,
    criterion: Annotated[str, typer.Option(help="aic or bic, by which one of several families is selected.")] = "aic",
    censored_at: Annotated[
        str | None,
        typer.Option(help="The limit of all columns, of each, or as in Building=20. A copula's are probabilities."),
    ] = None,
    margins: Annotated[str, typer.Option(help="known or ranks. A law or a joint model has fitted ones.")] = "known",
    cov: Annotated[
        str, typer.Option(help="hessian, sandwich, with ranks rank, or godambe. Vines and joint models have their own.")
    ] = "hessian",
    dtype: Annotated[str | None, typer.Option(help="float64 or float32.")] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(help="A folder in which to keep finished replicates, and from which to resume.")
    ] = None,
    chunk_size: Annotated[int | None, typer.Option(max=LARGEST_COUNT, help="Replicates per device and step.")] = None,
    json: shared.Json = False,
    output: shared.Output = None,
    plot: Annotated[
        Path | None, typer.Option(help="A picture to write: of the selection rates, or else of the estimates.")
    ] = None,
) -> None:
    """Run a Monte Carlo study of the estimator."""
    arguments = StudyArguments(locals())
    from ._studying import run_study

    run_study(arguments)


@app.command(epilog="MGLJAX_CACHE moves the cache, or turns it off if it is empty. MGLJAX_CACHE_MB bounds its size.")
def cache(
    context: typer.Context,
    action: Annotated[str, typer.Argument(help="show, clear or fill.", metavar="ACTION")] = "show",
    families: Annotated[str | None, typer.Option(help="For fill: separated by commas; by default all.")] = None,
    margins: Annotated[str | None, typer.Option(help="For fill: laws such as glmga,lognormal; by default all.")] = None,
    dim: Annotated[int, typer.Option(min=2, max=LARGEST_COUNT, help="For fill: the number of columns.")] = 2,
    json: shared.Json = False,
) -> None:
    """Show the cache of compiled code, clear it, or fill it so that no first fit has to wait."""
    arguments = CacheArguments(locals())
    from ._caching import run_cache

    run_cache(arguments)


def _describe(error: Exception) -> str:
    """Return the message for an error, in plainer words where Python's own would puzzle a user."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, OverflowError):
        return f"A number is too large to work with ({error}). Give a smaller one."
    return str(error) or "There is not enough memory."  # A MemoryError has no message.


def main() -> None:
    """Run the command line, with the arguments in ``sys.argv``.

    Raises:
        SystemExit: When the command ends. A user's mistake gives one message and exit status 1, or the error itself
            with its traceback if the environment variable MGLJAX_DEBUG is set.
    """
    warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # This spares the last scan, when Python exits.
    try:
        with tolerant_streams():
            app(prog_name="mgljax")
    except (ValueError, TypeError, OSError, RuntimeError, MemoryError, OverflowError) as error:
        if os.environ.get("MGLJAX_DEBUG"):
            raise
        sys.exit(f"Error: {_describe(error)}")

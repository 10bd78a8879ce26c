"""This module declares the flags and the help of the command risk, whose work is in ``_measuring``."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from . import _options as shared
from ._arguments import RiskArguments

RISK_EXAMPLES = (
    'Examples: mgljax risk model.json --level 0.99,0.995 --layer "20 xs 5" --plot curve.png\n\n'
    'mgljax risk model.json policies.csv --line "loss = count * severity" --interval 0.95\n\n'
    'mgljax risk model.json --count "poisson(197)" --treaty "20 xs 10" --reinstatements 2 --return-periods 10,200'
)


@shared.reads_a_file
def risk(
    context: typer.Context,
    model: shared.ModelFile,
    file: Annotated[
        Path | None, typer.Argument(help="A portfolio: one row of covariates for each risk.", metavar="FILE")
    ] = None,
    level: Annotated[str, typer.Option(help="Of VaR and TVaR; several are separated by commas.")] = "0.99",
    line: Annotated[
        list[str] | None,
        typer.Option(help='How columns combine, such as "loss = count * severity"; once for each line of loss.'),
    ] = None,
    layer: Annotated[
        list[str] | None, typer.Option(help='An excess layer, LIMIT xs ATTACHMENT: "20 xs 5" or "unlimited xs 5".')
    ] = None,
    thresholds: Annotated[
        str | None, typer.Option(help="Losses whose chance of being exceeded is wanted, separated by commas.")
    ] = None,
    stress: Annotated[
        list[str] | None,
        typer.Option(help='A stress test, LINE=LEVEL: "total=0.9" measures each line given a total beyond that VaR.'),
    ] = None,
    sensitivities: Annotated[
        bool, typer.Option("--sensitivities", help="Add the derivative of VaR and TVaR in every parameter.")
    ] = False,
    copies: Annotated[
        str | None, typer.Option(help="How many independent risks each row stands for: a number, or a column.")
    ] = None,
    truncated: Annotated[
        str | None,
        typer.Option(help="LOSS=BOUND pairs, each a number or a column: take only losses above. By default ground-up."),
    ] = None,
    draws: Annotated[
        int | None, typer.Option(min=2, help="By default 32,768 or 65,536 aimed draws, or up to 100,000 plain ones.")
    ] = None,
    sampling: Annotated[
        Literal["aimed", "plain"], typer.Option(help="Weighted Sobol points aimed at the tail, or independent draws.")
    ] = "aimed",
    predictive: Annotated[
        bool, typer.Option("--predictive", help="Mix the parameters' uncertainty into the losses.")
    ] = False,
    interval: Annotated[float | None, typer.Option(help="Add limits for parameter uncertainty, such as 0.95.")] = None,
    replicates: Annotated[int, typer.Option(min=1, help="Parameter draws for --interval.")] = 200,
    replicate_draws: Annotated[
        int | None, typer.Option(min=2, help="Draws for each of them; by default 2,048 or 4,096 if aimed.")
    ] = None,
    total: shared.Total = None,
    count: shared.Count = None,
    treaty: shared.Treaties = None,
    reinstatements: shared.Reinstatements = None,
    aggregate_deductible: shared.AggregateDeductible = 0.0,
    share: shared.Share = 1.0,
    return_periods: Annotated[
        str | None, typer.Option(help="For a year: its aggregate and occurrence losses at these, such as 10,100,200.")
    ] = None,
    seed: shared.Seed = 0,
    plot: Annotated[Path | None, typer.Option(help="Write the exceedance curves: .png, .pdf or .svg.")] = None,
    plot_capital: Annotated[Path | None, typer.Option(help="Write each line's VaR and allocation as bars.")] = None,
    plot_stress: Annotated[Path | None, typer.Option(help="Write each line's VaR under --stress as bars.")] = None,
    plot_sensitivities: Annotated[
        Path | None, typer.Option(help="Write the parameters' elasticities as bars; implies --sensitivities.")
    ] = None,
    plot_return_periods: Annotated[
        Path | None, typer.Option(help="Write a year's aggregate and occurrence losses by return period.")
    ] = None,
    json: shared.Json = False,
    output: shared.Output = None,
    **reading: shared.ReadingValue,
) -> None:
    """Give a saved model's VaR, TVaR, allocation, diversification and layers, with Monte Carlo errors."""
    arguments = RiskArguments(locals())
    from ._measuring import run_risk

    run_risk(arguments)

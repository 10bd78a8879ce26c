"""This module holds the base of the models whose parameters are given by hand, and so have no uncertainty."""

from abc import abstractmethod
from collections.abc import Mapping

from ..base._checks import is_traced
from ..base._display import Summary
from ..base._parametric import Parameter, Parametric, notes_of
from ..base._types import PathLike
from ..margins._empirical import Empirical
from ..margins._margin import Margin
from ._risk_methods import RiskArguments, RiskMethods
from ._stored import write_given

# Amounts between these are shown as whole numbers, as in a report's table.
_LEAST_IN_FULL = 1e6
_MOST_IN_FULL = 1e15


class GivenModel(RiskMethods, Parametric):
    """This is a model of raw losses that is a frozen pytree, has the risk methods, and can be saved.

    A subclass gives ``summary``, ``_loss_columns`` and ``_holding``. ``_stored`` says what it takes to be saved.
    """

    def _parameters(self) -> dict[str, Parameter]:
        """Return no parameters, as they all belong to the model's parts."""
        return {}

    @abstractmethod
    def summary(self) -> Summary:
        """Describe the model in a table.

        Returns:
            Text, which a notebook shows as HTML.
        """

    def _repr_html_(self) -> str:
        """Return what a notebook shows."""
        return self.summary()._repr_html_()

    def save(self, path: PathLike) -> None:
        """Write the model as versioned JSON. ``mgljax.load`` reads it.

        Args:
            path: The file to write. One that exists is replaced.

        Raises:
            ValueError: If a part holds a function, or is of a class of your own that is not registered.
            OSError: If the file cannot be written.
        """
        write_given(self, path)


def _end_text(value: float) -> str:
    """Return a sample's largest value to seven digits, or in full if its whole part has more."""
    return f"{value:,.0f}" if _LEAST_IN_FULL <= abs(value) < _MOST_IN_FULL else f"{value:,.7g}"


def given_notes(model: GivenModel, laws: Mapping[str, Margin]) -> list[str]:
    """Return what a report should say of how the model was given, and of those of its named laws that are samples."""
    ends = [
        f"{name} at {_end_text(float(law.values[-1]))}"
        for name, law in laws.items()
        if isinstance(law, Empirical) and not is_traced(law)
    ]
    sample_note = f"A law given by a column of values ends at the largest, and has no tail beyond: {'; '.join(ends)}."
    return [*notes_of(model), *([sample_note] if ends else [])]


def refuse_uncertainty(arguments: RiskArguments) -> None:
    """Refuse the arguments of a risk method that only a fit can serve."""
    if arguments.predictive or arguments.interval is not None:
        name = "predictive=True" if arguments.predictive else "interval="
        raise ValueError(
            f"{name} needs the uncertainty of a fit's parameters, but this model's are given. "
            "Leave it out, or ask the fit itself."
        )

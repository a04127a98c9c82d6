"""The options that, together with the network, determine PyPSA's model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
import pypsa

from pypsa_chp.errors import PricingError
from pypsa_chp.network.window import Window


@dataclass(frozen=True)
class ModelOptions:
    """The keywords of `price` that change the model, as opposed to how it is solved or priced."""

    contingencies: Any = None  # True for all outages, or line names or (component, name) pairs
    extra_functionality: Callable[..., Any] | None = None
    model_kwargs: Mapping[str, Any] = field(default_factory=dict)  # for PyPSA's `create_model`

    @property
    def unedited(self) -> ModelOptions:
        """These options with an `extra_functionality` that does nothing, if there is one.

        The mere presence of a function makes PyPSA build all its variables and rows. The model
        therefore has the columns and rows that the user's function would start from.
        """
        if self.extra_functionality is None:
            return self
        return replace(self, extra_functionality=lambda n, snapshots: None)

    def window(self, n: pypsa.Network, snapshots: pd.Index) -> Window:
        """Return the window over these snapshots, multi-period if `model_kwargs` asks for that."""
        multi_period = bool(self.model_kwargs.get("multi_investment_periods"))
        if multi_period and not isinstance(snapshots, pd.MultiIndex):
            raise PricingError("multi_investment_periods needs a network with investment periods.")
        return Window(n, snapshots, multi_period)

"""What shapes the model besides the network."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
import pypsa

from pypsa_chp.errors import PricingError
from pypsa_chp.network.window import Window


@dataclass(frozen=True)
class Design:
    """What shapes the model besides the network."""

    contingencies: Any = None
    extra_functionality: Callable[..., Any] | None = None
    model_kwargs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def unedited(self) -> Design:
        """The design of the same full model, to which `extra_functionality` does nothing."""
        if self.extra_functionality is None:
            return self
        return replace(self, extra_functionality=lambda n, snapshots: None)

    def window(self, n: pypsa.Network, snapshots: pd.Index) -> Window:
        multi_period = bool(self.model_kwargs.get("multi_investment_periods"))
        if multi_period and not isinstance(snapshots, pd.MultiIndex):
            raise PricingError("multi_investment_periods needs a network with investment periods.")
        return Window(n, snapshots, multi_period)

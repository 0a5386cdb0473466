"""What each run of a batch minimises: one objective, or a smooth scalarisation of several."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

Objectives = Float[np.ndarray, "run objective"]

_SOFTNESS = 0.1  # of the maximum, as a share of the front's range


class Goal(NamedTuple):
    """The soft maximum of ``(objectives - aim) / scale``: a smooth Tchebycheff function.

    Unlike a weighted sum, it also reaches the concave parts of a front. An objective whose aim is
    infinite counts only through ``tilt``, a small weight that avoids weakly optimal points.
    """

    aim: Objectives
    scale: Objectives
    tilt: Float[np.ndarray, " run"]

    @classmethod
    def each_alone(cls, which: np.ndarray, scale: np.ndarray, tilt: float = 0.0) -> "Goal":
        return cls.towards(np.where(np.eye(len(scale), dtype=bool)[which], 0, np.inf), scale, tilt)

    @classmethod
    def towards(cls, aim: Objectives, scale: np.ndarray, tilt: float = 0.0) -> "Goal":
        return cls(aim, np.broadcast_to(scale, aim.shape), np.full(len(aim), tilt))

    def take(self, runs: Any) -> "Goal":
        return Goal._make(field[runs] for field in self)

    def value(self, objectives: Float[np.ndarray, "*trial run objective"]) -> np.ndarray:
        soft = _SOFTNESS * np.logaddexp.reduce(self._distances(objectives), axis=-1)
        return soft + self.tilt * (objectives / self.scale).sum(axis=-1)

    def weights(self, objectives: Objectives) -> Objectives:
        """The derivative of ``value`` by each objective."""
        return (self._shares(objectives) + self.tilt[:, None]) / self.scale

    def curvature(self, objectives: Objectives) -> Float[np.ndarray, "run objective objective"]:
        shares = self._shares(objectives)
        spread = shares[:, :, None] * (np.eye(shares.shape[1]) - shares[:, None, :])
        return spread / (_SOFTNESS * self.scale[:, :, None] * self.scale[:, None, :])

    def _distances(self, objectives: np.ndarray) -> np.ndarray:
        return (objectives - self.aim) / (self.scale * _SOFTNESS)

    def _shares(self, objectives: Objectives) -> Objectives:
        distances = self._distances(objectives)
        return np.exp(distances - np.logaddexp.reduce(distances, axis=-1, keepdims=True))

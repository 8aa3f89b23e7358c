"""Markov moves of the fields' weights. Given the template, the subjects move independently."""

from dataclasses import dataclass

import numpy as np

from roiselect.spatial._sampling._likelihood import FieldLikelihood
from roiselect.spatial._sampling._metric import Metric

N_LEAPS = 12


@dataclass
class Fields:
    """The weights, which moves change in place, and what is needed to judge a move."""

    weights: np.ndarray
    std: float
    likelihood: FieldLikelihood
    rng: np.random.Generator
    temperature: float = 1.0

    def __post_init__(self) -> None:
        self.energies = self.likelihood.energies(self.weights)

    def decide(self, proposed: np.ndarray, extra: np.ndarray | float = 0.0) -> np.ndarray:
        """Accept or refuse each subject's move, which also costs `extra`; return the chances."""
        energies = self.likelihood.energies(proposed)
        prior = np.vecdot(proposed - self.weights, proposed + self.weights) / (2 * self.std**2)
        rise = (energies - self.energies + prior + extra) / self.temperature
        chances = np.exp(-rise.clip(0))
        accepted = self.rng.random(len(chances)) < chances
        self.weights[accepted], self.energies[accepted] = proposed[accepted], energies[accepted]
        return chances


class Hamiltonian:
    """Hamiltonian Monte Carlo. Forces skip the rows far from any peak; the decision does not."""

    ACCEPTANCE = 0.65

    def __init__(self, n_subjects: int) -> None:
        self.log_steps = np.full(n_subjects, np.log(0.15))

    def move(self, fields: Fields, metric: Metric, tuning: float) -> None:
        # In units of σ_S, each subject's mass is the identity plus its Gauss-Newton matrix.
        std, rng = fields.std, fields.rng
        masses = 1 + std**2 * metric.stiffness
        steps = (np.exp(self.log_steps) * rng.uniform(0.6, 1.4, len(masses)))[:, None]

        def force(position: np.ndarray) -> np.ndarray:
            return -position - std * fields.likelihood.gradients(std * position, metric.rows)

        noise = fields.temperature**0.5 * rng.standard_normal(fields.weights.shape)
        position, momenta = fields.weights / std, metric.scale(noise, masses**0.5)
        momenta += steps / 2 * force(position)
        for leap in range(N_LEAPS, 0, -1):
            position += steps * metric.scale(momenta, 1 / masses)
            momenta += (steps if leap > 1 else steps / 2) * force(position)
        kinetic = np.vecdot(momenta, metric.scale(momenta, 1 / masses)) - np.vecdot(noise, noise)
        chances = fields.decide(std * position, kinetic / 2)
        self.log_steps += tuning * (chances - self.ACCEPTANCE)


class RandomWalk:
    """The thesis's sweep: a Gaussian step at one control point after another."""

    ACCEPTANCE = 0.3

    def __init__(self, n_subjects: int, n_controls: int) -> None:
        self.log_steps = np.full((n_controls, n_subjects), np.log(0.5))

    def move(self, fields: Fields, metric: Metric, tuning: float) -> None:
        for control, log_steps in enumerate(self.log_steps):
            proposed = fields.weights.copy()
            own = proposed[:, control :: len(self.log_steps)]
            steps = fields.std * fields.temperature**0.5 * np.exp(log_steps)
            own += fields.rng.normal(0, steps[:, None], own.shape)
            log_steps += 3 * tuning * (fields.decide(proposed) - self.ACCEPTANCE)


class Rescaling:
    """Changes σ_S together with those directions of the fields that the data leave to the prior.

    Given all weights σ_S is all but fixed, and so it is given all weights divided by σ_S. This
    move lies between the two, direction by direction.
    """

    ACCEPTANCE = 0.5

    def __init__(self) -> None:
        self.log_step, self.way = np.log(0.02), 1

    def move(self, fields: Fields, metric: Metric, prior_scale: float, tuning: float) -> None:
        weights, std = fields.weights, fields.std
        change = self.way * np.exp(self.log_step) * fields.rng.uniform(0.5, 1.5)
        proposed = np.exp(change) * metric.scale(weights, np.exp(-change * metric.held))
        energies, new_std = fields.likelihood.energies(proposed), std * np.exp(change)
        rise = np.sum(energies - fields.energies) + (new_std**2 - std**2) / (2 * prior_scale**2)
        rise += (np.sum(proposed**2) / new_std**2 - np.sum(weights**2) / std**2) / 2
        # The Jacobian, the weights' normalising constant, and the change of variable to log σ_S.
        chance = np.exp(-max(rise + change * (metric.held.sum() - 1), 0))
        self.log_step = min(self.log_step + tuning * (chance - self.ACCEPTANCE), 0)
        if fields.rng.random() < chance:
            weights[:], fields.energies, fields.std = proposed, energies, float(new_std)
        else:
            self.way = -self.way  # turning back only after a refusal covers more ground

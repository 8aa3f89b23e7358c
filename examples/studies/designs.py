"""Real nulls for factors and repeated measures."""

import numpy as np
import pandas as pd
from common import figure, load_study, real_noise, repeat, tabulate
from regions import describe

from roiselect import BayesianRegionSelector, MixedEffectsGroupModel

VOXEL_SIZE = 8


def three_groups(rng, maps):
    table = pd.DataFrame({"group": np.repeat(list("abc"), [8, 12, 20])})
    return "group", {"X": maps, "design_matrix": table}


def paired(rng, maps):
    table = pd.DataFrame({"condition": ["first", "second"] * 20})
    return "condition", {"X": maps, "design_matrix": table, "groups": np.arange(40) // 2}


def unbalanced_sessions(rng, maps):
    """16 people have one to four sessions, and differ three times as much as their sessions."""
    people = np.repeat(np.arange(16), [1, 2, 3, 4] * 4)
    maps = maps + 3 * real_noise("hcp_emotion", VOXEL_SIZE, 16, rng)[0][people]
    table = pd.DataFrame({"group": np.where(people % 4 < 2, "few", "many")})
    return "group", {"X": maps, "design_matrix": table, "groups": people}


def confounded(rng, maps):
    """The groups differ in age, which has a strong effect."""
    groups = np.repeat([0, 1, 2], [10, 14, 16])
    table = pd.DataFrame({"group": np.array(list("abc"))[groups], "age": rng.normal(groups)})
    return "group", {"X": maps + np.outer(table["age"], maps.std(axis=0)), "design_matrix": table}


def _null(rng, make):
    maps, mask = load_study("hcp_emotion", VOXEL_SIZE)
    contrast, data = make(rng, rng.permutation(maps))
    shared = {"mask": mask, "contrast": contrast, "formula": " + ".join(data["design_matrix"])}
    drawn = shared | {"n_perm": 199, "random_state": rng.integers(2**31)}
    selector = BayesianRegionSelector(describe("hcp_emotion", VOXEL_SIZE)[0], **drawn)
    return {
        "Selector": selector.fit(**data).get_support().any(),
        "Voxelwise": MixedEffectsGroupModel(**shared).fit(**data).support_.any(),
        "Max-T": MixedEffectsGroupModel(correction="max_t", **drawn).fit(**data).support_.any(),
    }


@figure
def designs_nulls():
    """Real nulls, of 200, in which anything is found."""
    designs = {
        "Three groups": three_groups,
        "Paired": paired,
        "Unbalanced sessions": unbalanced_sessions,
        "A factor, confounded with age": confounded,
    }
    return tabulate(
        {name: repeat(_null, 200, make).sum() for name, make in designs.items()}, "Design"
    )

"""Re-bins a contact matrix to other age bands."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from hbvdsl.data.demography.country import GROUPS, group_of, split_groups


def rebin_contacts(
    matrices: Sequence[Float[np.ndarray, "group group"]],
    populations: Sequence[Float[np.ndarray, " group"]],
    bands: Float[np.ndarray, " band"],
) -> Float[np.ndarray, "band band"]:
    """Contacts of one person in each band with each band, over the countries together. Every contact is kept.

    Within a five-year group, contacts are shared in proportion to people.
    """
    starts = np.union1d(GROUPS, bands)
    in_band = np.eye(len(bands))[group_of(starts, bands)] * (starts >= bands[0])[:, None]
    contacts, everyone = np.zeros((len(bands), len(bands))), np.zeros(len(bands))
    for matrix, population in zip(matrices, populations, strict=True):
        people = split_groups(population, np.append(starts, np.inf)) + 1e-9
        groups = group_of(starts, GROUPS[: len(matrix)])
        share = people / np.bincount(groups, people)[groups]
        contacts += in_band.T @ (people[:, None] * matrix[np.ix_(groups, groups)] * share) @ in_band
        everyone += people @ in_band
    return contacts / everyone[:, None]

"""The two applications of Le Roy (1998): Dunham and near-dissociation expansions.

Energies are in cm-1, lengths in angstrom and masses in u, except where any unit will do.
"""

from ._api.dunham import DunhamFit, fit_dunham
from ._api.near_dissociation import NearDissociationFit, fit_near_dissociation, limiting_coefficient

__all__ = [
    "DunhamFit",
    "NearDissociationFit",
    "fit_dunham",
    "fit_near_dissociation",
    "limiting_coefficient",
]

"""The fits in learning/stored/checkpoints. Run under a new release, this adds its archive."""

import shutil
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import qpjax

# The costs are multiples of 1/64, so that the instances and their solutions are exact everywhere.
C = np.random.default_rng(0).integers(-96, 96, (16, 6)) / 64
FITS = {
    "shared": {},
    "mlp": {"method": "mlp", "hidden": (4,)},
    # The moves from this origin have a mean, which fixes the signs of their directions.
    "corner": {"origin": -np.ones(6)},
    # Its first guess is the mean of moves that have none, so the digest is of noise.
    "descent": {"method": "descent", "hidden": (4,)},
}


def family():
    return qpjax.QP(np.eye(6), C, lb=-1, ub=1)


def fitted(folder, c=C, k=2, **options):
    usual = {"solutions": np.clip(-c, -1, 1), "steps": 3, "batch_size": 4, "progress": False}
    return qpjax.fit(family().replace(c=c), k, checkpoints=folder, **usual | options)


def subspace_of(model):
    """As a projection matrix, which no choice of columns changes."""
    P = np.asarray(model.subspace(family()[0])["P"], float)
    return P @ np.linalg.pinv(P)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as root:
        for name, options in FITS.items():
            if name == "descent" and "descent" not in qpjax.fit.__doc__:
                continue
            np.save(Path(root, f"{name}.npy"), subspace_of(fitted(Path(root, name), **options)))
        shutil.make_archive(sys.argv[1], "gztar", root)

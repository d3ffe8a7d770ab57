"""The closed-form Hessian of Huillet and Möhle beside autodiff, at a saddle and at a maximum."""

import jax
import numpy as np

import hbjax as hb

jax.config.update("jax_enable_x64", True)

CASES = {
    "outcomes 1 0 1 0 1": (
        hb.HarmonicTrials(2.417951, 0.090355),
        hb.Sequences.from_outcomes([1, 0, 1, 0, 1]),
    ),
    "waiting times 4, 100": (
        hb.HarmonicTrials(0.90129, 15.37301),
        hb.WaitingTimes.from_times([4, 100]),
    ),
}

for name, (model, data) in CASES.items():
    closed = hb.closed_form.hessian(model, data)
    autodiff = -hb.observed_information(model, data)
    print(f"{name}, at {model}")
    print(f"  eigenvalues, closed form: {closed.eigenvalues}")
    print(f"  eigenvalues, autodiff:    {np.linalg.eigvalsh(autodiff)}")
    print(f"  the matrices agree to 1e-12: {np.allclose(closed.matrix, autodiff, 1e-12, 0)}")
    print(f"  (a + b) c < a b, a local maximum: {closed.negative_definite}")

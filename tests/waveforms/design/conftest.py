import numpy as np
import pytest
from scipy.integrate import solve_ivp


@pytest.fixture(scope="session")
def transfer_error():
    """The quanta that end anywhere but in their own mode, by a general ODE solver that sees only M(t)."""

    def error(design):
        def slope(t, state):
            position, momentum = state.reshape(2, 2, 2)
            return np.ravel([momentum, -design.curvature(t) @ position])

        first, last = np.array(design.start_frequencies), np.array(design.final_frequencies)[:, None]
        state = np.ravel([np.diag((2 * first) ** -0.5), np.diag(-1j * (first / 2) ** 0.5)])
        for span in zip(design.breaks, design.breaks[1:], strict=False):
            state = solve_ivp(slope, span, state, "DOP853", rtol=1e-9, atol=1e-9).y[:, -1]
        cos, sin = np.cos(design.angle), np.sin(design.angle)
        position, momentum = np.array([[cos, sin], [-sin, cos]]) @ state.reshape(2, 2, 2)
        kept, squeezed = (np.abs(last * position + s * momentum) ** 2 / (2 * last) for s in (1j, -1j))
        return kept[0, 1] + kept[1, 0] + squeezed.sum()

    return error

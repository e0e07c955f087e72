"""FLEX and Prox-FLEX with Anderson II as a plain NumPy loop: the peer for costs per step.

It forms no n × n matrix and evaluates nothing twice, and has no stopping rule to pay for.
"""

import numpy as np

RHO, SIGMA, BETA, BACKTRACKS = 0.99, 0.1, 0.3, 2


def iterates(F, prox, z, lipschitz, memory):
    """Yield z̄ after each step. With `prox=None` this is FLEX, and yields z."""
    step = 0.9 / lipschitz

    def evaluate(z):
        Fz = F(z)
        if prox is None:
            return z, step * Fz, Fz @ Fz, Fz
        z_bar = prox(z - step * Fz, step)
        F_bar = F(z_bar)
        w = prox(z - step * F_bar, step)
        back, gap = z - w, w - z_bar
        V = 2 / step * back @ (Fz - F_bar) + (gap @ gap + back @ back) / step**2
        return z, z - z_bar, V, (w, gap)

    def search(z, r, V, known, d):
        if d is not None and (trial := evaluate(z + d))[2] <= RHO**2 * V:
            return trial
        if prox is None:
            F_bar = F(z - r)
            known = z - step * F_bar, step * (known - F_bar)
        w, gap = known
        bound = V - SIGMA * (1 - 0.9**2) * (gap @ gap) / step**2
        for power in range(1, BACKTRACKS + 1 if d is not None else 0):
            tau = BETA**power
            if (trial := evaluate((1 - tau) * w + tau * (z + d)))[2] <= bound:
                return trial
        return evaluate(w)

    point, count = evaluate(z), 0
    S, Y = np.zeros((2, memory, len(z)))
    while True:
        z, r, used = point[0], point[1], min(count, memory)
        try:
            weights = np.linalg.solve(Y[:used] @ Y[:used].T, Y[:used] @ r)
            d = -r - weights @ (S[:used] - Y[:used]) if used else None
        except np.linalg.LinAlgError:
            d = None
        point = search(*point, d)
        S[count % memory], Y[count % memory] = point[0] - z, point[1] - r
        count += 1
        yield point[0] if prox is None else point[0] - point[1]

"""A linear SDE with jumps and switches as one dense Gaussian. It shares no code with lleest."""

import itertools

import numpy as np
from scipy import linalg, stats


def transition(A, b, G, h):
    """Van Loan's exponentials: the flow, the shift and the noise's covariance."""
    d = len(A)
    affine = linalg.expm(np.block([[A, b[:, None]], [np.zeros((1, d + 1))]]) * h)
    blocks = linalg.expm(np.block([[-A, G @ G.T], [np.zeros((d, d)), A.T]]) * h)
    return affine[:d, :d], affine[:d, d], affine[:d, :d] @ blocks[:d, d:]


def joint_states(times, start, mean, cov, coefficients, switches=(), jump=None):
    """The mean (M, d) and covariance (M, d, M, d) of the states that the rows see.

    `coefficients(t)` gives (A, b, G); `jump(row)` gives a matrix and a shift, or None.
    """
    d, rows = len(mean), len(times)
    means, joint = np.zeros((rows, d)), np.zeros((rows, d, rows, d))
    mean, cov, earlier = np.array(mean, float), np.array(cov, float), np.zeros((d, rows, d))
    for row, (a, z) in enumerate(itertools.pairwise([start, *times])):
        after = jump(row - 1) if jump and row else None
        moves = [] if after is None else [(*after, 0)]
        knots = [a, *sorted(s for s in switches if a < s < z), z]
        for low, high in itertools.pairwise(knots):
            moves.append(transition(*coefficients((low + high) / 2), high - low))
        for flow, shift, noise in moves:
            mean, cov = flow @ mean + shift, flow @ cov @ flow.T + noise
            earlier = np.einsum("ij,jkl->ikl", flow, earlier)
        means[row], earlier[:, row] = mean, cov
        joint[row], joint[:, :, row] = earlier, earlier.transpose(1, 2, 0)
    return means, joint


def conditioned(means, joint, H, variances, values):
    """The log-likelihood, and the smoothed means and covariances."""
    rows, d = means.shape
    seen, joint = ~np.isnan(values.ravel()), joint.reshape(rows * d, rows * d)
    design = np.kron(np.eye(rows), H)[seen]
    cov = design @ joint @ design.T + np.diag(
        np.broadcast_to(variances, values.shape).ravel()[seen]
    )
    errors, gain = (
        values.ravel()[seen] - design @ means.ravel(),
        np.linalg.solve(cov, design @ joint).T,
    )
    left = (joint - gain @ design @ joint).reshape(rows, d, rows, d)
    loglik = stats.multivariate_normal.logpdf(errors, cov=cov)
    return loglik, means + (gain @ errors).reshape(rows, d), np.einsum("kikj->kij", left)


def differences(function, params, step=1e-5):
    """A fourth-order central difference in each parameter."""
    weights = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
    return {
        name: sum(w * function(params | {name: x + k * step}) for k, w in weights.items()) / step
        for name, x in params.items()
    }

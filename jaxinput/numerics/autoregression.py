"""Between an autoregression's coefficients and its autocovariances, in NumPy's float64.

Entry (k, i, j) of autocovariances is that of series i now with series j, k rows earlier, and of
coefficients it is the effect of the second on the first, k + 1 rows later. Any leading axes are
a batch.
"""

import numpy as np

# An eigenvalue below this share of the largest is rounding.
_ROUNDING = 1e-10
_DOUBLINGS = 20
_MOST_PERSISTENCE = 1 - 1e-5
_TOLERANCE = 1e-7
# A repair would otherwise end at a series that repeats itself for ever.
_DAMPING = 0.999
_MOST_STEPS = 2000


def block_toeplitz(lagged: np.ndarray) -> np.ndarray:
    """The covariance matrix of as many rows as there are lags, the latest row first."""
    *batch, lags, inputs, _ = lagged.shape
    both_ways = np.concatenate([lagged[..., :0:-1, :, :].swapaxes(-1, -2), lagged], axis=-3)
    apart = np.arange(lags) - np.arange(lags)[:, None]
    blocks = both_ways[..., apart + lags - 1, :, :]
    return blocks.swapaxes(-2, -3).reshape(*batch, lags * inputs, lags * inputs)


def side_by_side(matrices: np.ndarray) -> np.ndarray:
    """A matrix a lag as one wide matrix, which multiplies the past rows end to end."""
    return matrices.swapaxes(-2, -3).reshape(*matrices.shape[:-3], matrices.shape[-1], -1)


def by_lag(wide: np.ndarray) -> np.ndarray:
    """The inverse of :func:`side_by_side`."""
    inputs = wide.shape[-2]
    return wide.reshape(*wide.shape[:-1], -1, inputs).swapaxes(-2, -3)


def yule_walker(lagged: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and the innovations' covariance that give these autocovariances."""
    ahead = side_by_side(lagged[..., 1:, :, :])
    past = block_toeplitz(lagged[..., :-1, :, :])
    wide = ahead @ np.linalg.pinv(past, _ROUNDING, hermitian=True)
    return by_lag(wide), lagged[..., 0, :, :] - wide @ ahead.swapaxes(-1, -2)


def companion(coefficients: np.ndarray) -> np.ndarray:
    """The matrix that moves the past rows on by one."""
    wide = side_by_side(coefficients)
    inputs, size = wide.shape[-2:]
    shift = np.broadcast_to(np.eye(size - inputs, size), (*wide.shape[:-2], size - inputs, size))
    return np.concatenate([wide, shift], axis=-2)


def persistence(coefficients: np.ndarray) -> float:
    """The largest modulus of a root. The process is stationary if it is below 1."""
    return float(np.abs(np.linalg.eigvals(companion(coefficients))).max())


def autocovariances(coefficients: np.ndarray, innovation: np.ndarray, lags: int) -> np.ndarray:
    """The autocovariances of a stationary process at lags 0 to ``lags``, by Smith's doubling."""
    step = companion(coefficients)
    inputs = innovation.shape[-1]
    power = step
    state = np.zeros_like(step)
    state[..., :inputs, :inputs] = innovation
    for _ in range(_DOUBLINGS):
        state = state + power @ state @ power.swapaxes(-1, -2)
        power = power @ power
        if np.abs(power).max() < 1e-8:
            break
    lagged = [state[..., :inputs]]
    for _ in range(lags):
        lagged.append(step @ lagged[-1])
    return np.stack(lagged, axis=-3)[..., :inputs, :]


def as_correlations(lagged: np.ndarray) -> np.ndarray:
    spreads = np.sqrt(np.diagonal(lagged[..., :1, :, :], axis1=-2, axis2=-1))
    return lagged / (spreads[..., None] * spreads[..., None, :])


def symmetric_root(covariance: np.ndarray) -> np.ndarray:
    """An F with F Fᵀ the covariance, which may be singular.

    Unlike the eigenvectors it changes smoothly, so similar models give similar rows from one key.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    kept = np.where(eigenvalues > _ROUNDING * eigenvalues[..., -1:], eigenvalues, 0)
    return (eigenvectors * np.sqrt(kept)[..., None, :]) @ eigenvectors.swapaxes(-1, -2)


def step_up(coefficients: np.ndarray, partial: np.ndarray) -> np.ndarray:
    """Durbin's recursion: each series' (lags, series) coefficients at the next order."""
    partial = partial[..., None, :]
    return np.concatenate([coefficients - partial * coefficients[..., ::-1, :], partial], axis=-2)


def own_coefficients(partials: np.ndarray) -> np.ndarray:
    """Each series' coefficients on its own past, from its partial autocorrelations."""
    coefficients = partials[..., :0, :]
    for lag in range(partials.shape[-2]):
        coefficients = step_up(coefficients, partials[..., lag, :])
    return coefficients


def own_autocorrelations(partials: np.ndarray, lags: int, frequencies: int) -> np.ndarray:
    """The correlations of series that each follow their own past, given the same innovations."""
    gains = _gains(partials, frequencies)
    turns = np.exp(2j * np.pi * np.fft.fftfreq(frequencies))[:, None]

    def flat(spectrum: np.ndarray) -> np.ndarray:
        return np.vstack([np.real(spectrum), np.imag(spectrum)])

    return np.stack([flat(gains * turns**lag).T @ flat(gains) for lag in range(lags + 1)])


def correlation_inflation(partials: np.ndarray, frequencies: int) -> np.ndarray:
    """The factor by which memory inflates a sample correlation's variance (Bartlett's formula)."""
    spectra = np.abs(_gains(partials, frequencies)) ** 2
    return frequencies * spectra.T @ spectra


def _gains(partials: np.ndarray, frequencies: int) -> np.ndarray:
    """Each series' response to its innovations at each frequency, scaled to a variance of 1."""
    filters = np.vstack([np.ones(partials.shape[-1]), -own_coefficients(partials)])
    gains = 1 / np.fft.fft(filters, frequencies, axis=0)
    return gains / np.linalg.norm(gains, axis=0)


def why_not_stationary(base: np.ndarray) -> str | None:
    """Why no stationary Gaussian series has these correlations, if none has."""
    least = np.linalg.eigvalsh(block_toeplitz(base))[0]
    if least < -_TOLERANCE:
        return f"the base matrix of {len(base)} rows together has the eigenvalue {least:.2g}"
    if persistence(yule_walker(base)[0]) > _MOST_PERSISTENCE:
        return "they leave a part of the series that never forgets its start"
    return None


def nearest_stationary(base: np.ndarray) -> np.ndarray:
    """The nearest correlations that a stationary Gaussian series can have.

    The alternating direction method splits this into an average along the matrix's diagonals of
    blocks and the removal of negative eigenvalues.
    """
    lags, inputs, _ = base.shape
    wanted = block_toeplitz(base)
    valid = wanted
    dual = np.zeros_like(wanted)
    close = base
    for _ in range(_MOST_STEPS):
        blocks = ((wanted + valid - dual) / 2).reshape(lags, inputs, lags, inputs)
        close = np.stack([np.diagonal(blocks, lag, 0, 2).mean(axis=-1) for lag in range(lags)])
        np.fill_diagonal(close[0], 1)
        eigenvalues, eigenvectors = np.linalg.eigh(dual + block_toeplitz(close))
        before = valid
        valid = (eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.T
        gap = block_toeplitz(close) - valid
        dual = dual + gap
        if max(np.abs(gap).max(), np.abs(valid - before).max()) < _TOLERANCE:
            break
    # The steps may stop just short of validity, which a little independent noise makes up for.
    noise = max(0, -np.linalg.eigvalsh(block_toeplitz(close))[0])
    close[0] += noise * np.eye(inputs)
    return close / (1 + noise) * _DAMPING ** np.arange(lags)[:, None, None]

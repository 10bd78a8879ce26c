"""The closed-form families from their textbook cdfs alone: all else is a difference of those, at hundreds of digits."""

import itertools
import math

import mpmath as mp


def _archimedean(generator, inverse):
    return lambda u, *params: inverse(sum(generator(own, *params) for own in u), *params)


def _joe_level(u, theta):
    return -mp.log1p(-((1 - u) ** theta))


def _joe_inverse(x, theta):
    return 1 - (-mp.expm1(-x)) ** (1 / theta)


def _khoudraji(stdf):
    def cdf(u, psi1, psi2, strength):
        first, second = -mp.log(u[0]), -mp.log(u[1])
        return mp.exp(-(1 - psi1) * first - (1 - psi2) * second - stdf(psi1 * first, psi2 * second, strength))

    return cdf


def _mgl_ev_stdf(first, second, delta):
    if not first * second:
        return first + second
    pairs = (first, second), (second, first)
    return sum(a * mp.betainc(0.5, 1 / delta + 0.5, 0, 1 / (1 + (b / a) ** delta), regularized=True) for a, b in pairs)


CDFS = {
    "independence": math.prod,
    "clayton": _archimedean(lambda u, a: u**-a - 1, lambda t, a: (1 + t) ** (-1 / a)),
    "frank": _archimedean(
        lambda u, a: -mp.log(mp.expm1(-a * u) / mp.expm1(-a)), lambda t, a: -mp.log1p(mp.exp(-t) * mp.expm1(-a)) / a
    ),
    "joe": _archimedean(_joe_level, _joe_inverse),
    "bb1": _archimedean(lambda u, a, b: (u**-a - 1) ** b, lambda t, a, b: (1 + t ** (1 / b)) ** (-1 / a)),
    "bb6": _archimedean(lambda u, a, b: _joe_level(u, a) ** b, lambda t, a, b: _joe_inverse(t ** (1 / b), a)),
    "bb7": _archimedean(
        lambda u, a, b: mp.expm1(b * _joe_level(u, a)), lambda t, a, b: _joe_inverse(mp.log1p(t) / b, a)
    ),
    "bb8": _archimedean(
        lambda u, a, b: _joe_level(b * u, a) - _joe_level(b, a),
        lambda t, a, b: _joe_inverse(t + _joe_level(b, a), a) / b,
    ),
    "tawn": _khoudraji(lambda first, second, theta: (first**theta + second**theta) ** (1 / theta)),
    "asymmetric_mgl_ev": _khoudraji(_mgl_ev_stdf),
}


def log_likelihood(name, params, lower, upper, reflected=None, digits=(150, 600)):
    """Of the box (lower, upper], with a density where the two agree. NaN if too small for these digits."""
    for own in digits:
        with mp.workdps(own + 40 * len(upper)):
            ends, scale = [], mp.mpf(1)
            for low, high, flip in zip(lower, upper, reflected or [False] * len(upper), strict=True):
                low, high = mp.mpf(float(low)), mp.mpf(float(high))
                if low == high:
                    high += min(low, 1 - low) * mp.mpf(10) ** -25
                    scale *= high - low
                ends.append(((1 - high, -1), (1 - low, 1)) if flip else ((low, -1), (high, 1)))
            values = [mp.mpf(float(value)) for value in params]
            total = sum(
                math.prod(sign for _, sign in corner) * CDFS[name]([u for u, _ in corner], *values)
                for corner in itertools.product(*ends)
                if all(u > 0 for u, _ in corner)
            )
            if total > mp.mpf(10) ** (30 - mp.mp.dps):
                return float(mp.log(total / scale))
    return math.nan

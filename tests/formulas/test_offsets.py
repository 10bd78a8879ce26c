import numpy as np
import pandas as pd
import pytest
from formula_cases import learn, policies, reloaded

import mgljax as mj


def test_a_poisson_rate_is_claims_over_exposure(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"exposure": rng.uniform(0.01, 3, 400), "zone": rng.choice(["a", "b"], 400)})
    frame["n"] = rng.poisson(frame.exposure * np.where(frame.zone == "a", 0.5, 2.0))
    fit = mj.fit_margin("poisson", "n", {"lam": "0 + zone + offset(log(exposure))"}, data=frame)
    totals = frame.groupby("zone").sum()
    rates = (totals.n / totals.exposure).to_numpy()
    np.testing.assert_allclose(np.exp(fit.params), rates, rtol=1e-8)
    np.testing.assert_allclose(fit.se, totals.n**-0.5, rtol=1e-4)
    fit.save(tmp_path / "model.json")
    for model in (fit, mj.load(tmp_path / "model.json")):
        new = {"zone": ["b", "a"], "exposure": [10, 0.5]}
        np.testing.assert_allclose(model.margin(new).lam, rates[::-1] * [10, 0.5], rtol=1e-8)
        with pytest.raises(ValueError, match=r"has an offset.*columns zone, exposure"):
            model.margin(np.eye(2))


def test_offsets_add_up_and_keep_their_state():
    frame = policies()
    design, matrix = learn("z + offset(log(x)) + offset(center(year))", frame)
    assert design.names == ("Intercept", "z")
    expected = np.log(frame.x) + frame.year - frame.year.mean()
    for own in (design, reloaded(design)):
        np.testing.assert_allclose(own.offset(frame[:3]), expected[:3])
        np.testing.assert_array_equal(own.matrix(frame), matrix)


@pytest.mark.parametrize("bad", [0.0, -2.0])
def test_an_exposure_must_be_positive(bad):
    frame = policies().assign(n=1)
    frame.loc[7, "x"] = bad
    with pytest.raises(ValueError, match=rf"column 'x' must be positive.* {bad} at row 7.*leave out the rows"):
        mj.fit_margin("poisson", "n", {"lam": "offset(np.log(x) - log(12))"}, data=frame)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("z - offset(x)", "can only be added"),
        ("z:offset(x)", "can only be added"),
        ("log(offset(x))", "term of its own"),
        ("offset(x, z)", "one argument"),
        ("offset(region)", "needs numbers"),
        ("offset(1 / (k - 1))", "must be finite, but it is inf at row"),
    ],
)
def test_a_misplaced_offset_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        learn(text, policies())[0].offset(policies())


@pytest.mark.parametrize("name", ["offset", "s", "te"])
def test_the_callers_names_keep_their_meaning(name):
    frame = policies()
    design, matrix = learn(f"{name}(x):z", frame, **{name: np.square})
    np.testing.assert_allclose(matrix[:, 1], frame.x**2 * frame.z)
    assert design.offset(frame) is None
    np.testing.assert_allclose(learn(f"I({name} * x)", frame, **{name: 3})[1][:, 1], 3 * frame.x)
    design, matrix = learn(f"{name} + offset({name})", renamed := frame.rename(columns={"x": name}))
    np.testing.assert_array_equal([matrix[:, 1], design.offset(renamed)], [frame.x] * 2)

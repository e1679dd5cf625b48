"""Motion pre-processing against geometry, invariances and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from statsmodels.tsa.stattools import ccf

from pfda_py import DataError, PfdaError, PfdaWarning, motion, pfda

LEFT, RIGHT, BELT = ([f"{part}{axis}" for axis in "xyz"] for part in "lrb")
HANDS = {"left": LEFT, "right": RIGHT}
MARKS = {"belt": BELT, "arm_length": "arm", "down": "down", "sideways": "wide", **HANDS}


def recorded(sessions=4):
    """Raw positions, each session with its own place, heading and size; and the true hands."""
    rng, raw, truth = np.random.default_rng(0), [], []
    for i in range(sessions):
        hands = rng.uniform(-0.5, 0.5, (30, 2, 3))
        hands[0], hands[1] = [0, -1, 0], [[-1, 0, 0], [1, 0, 0]]
        arm, belt = rng.uniform(0.5, 80), rng.normal(0, 50, 3) + rng.normal(size=(30, 3))
        body = arm * (hands + np.array([[-0.3, 0.7, 0], [0.3, 0.7, 0]]))
        turn = Rotation.from_euler("y", rng.uniform(-3, 3)).as_matrix()
        columns = np.hstack([(body @ turn + belt[:, None]).reshape(30, 6), belt])
        t = np.arange(30)
        marks = {"id": f"s{i}", "t": t, "arm": arm, "down": t == 0, "wide": t == 1}
        raw.append(pd.DataFrame(columns, columns=LEFT + RIGHT + BELT).assign(**marks))
        truth.append(hands.reshape(30, 6))
    return pd.concat(raw, ignore_index=True), np.vstack(truth)


def test_shift_turn_and_scale_are_undone_in_any_row_order():
    raw, truth = recorded()
    found = motion.normalize(raw.sample(frac=1, random_state=0), "id", **MARKS).sort_index()
    assert_allclose(found[LEFT + RIGHT], truth, atol=1e-9)
    assert found.drop(columns=LEFT + RIGHT).equals(raw.drop(columns=LEFT + RIGHT))


def test_a_faulty_calibration_names_its_session():
    raw = recorded()[0]
    with pytest.raises(DataError, match=r"'s2' has no complete row where 'down'"):
        motion.normalize(raw.assign(down=raw.down & (raw.id != "s2")), "id", **MARKS)
    with pytest.warns(PfdaWarning, match="units"):
        motion.normalize(raw.assign(arm=raw.arm / 100), "id", **MARKS)
    with pytest.raises(PfdaError, match="3 columns"):
        motion.normalize(raw, "id", **MARKS | {"belt": BELT[:2]})


def test_angles_follow_the_quaternion_product():
    turns = np.random.default_rng(1).normal(size=(20, 4))
    turns /= np.linalg.norm(turns, axis=1, keepdims=True)
    turns[3] = np.nan
    v, w, z = turns[:, :3], turns[:, 3:], np.array([0, 0, 1])
    sent = z + 2 * np.cross(v, np.cross(v, z) + w * z)
    found = motion.angles(pd.DataFrame(turns, columns=list("xyzw")), list("xyzw"))
    assert_allclose(np.sin(found.filter(like="direction")), sent, atol=1e-12)
    assert_allclose(found.projection_xy, np.arctan2(sent[:, 1], sent[:, 0]))
    with pytest.raises(DataError, match="length 2"):
        motion.angles(pd.DataFrame(2 * turns, columns=list("xyzw")), list("xyzw"))


def test_segments_are_cut_for_each_recording():
    raw = recorded(2)[0]
    cut = motion.segment(raw, "id", "t", start={"s0": 2, "s1": 10}, end=20, rescale=True)
    assert cut.groupby("id").t.agg(["size", "min", "max"]).to_numpy().tolist() == [
        [19, 0, 1],
        [11, 0, 1],
    ]
    assert cut.lx.equals(raw.lx[cut.index])
    with pytest.raises(DataError, match="'s1' has no start"):
        motion.segment(raw, "id", "t", start={"s0": 2}, end=20)


@pytest.mark.filterwarnings("ignore:.*is wild")
def test_smoothing_resamples_unequal_recordings_for_pfda():
    rng, parts = np.random.default_rng(2), []
    for i in range(12):
        u = np.linspace(0, 1, 60 + 9 * i)
        x = np.sin(4 * u) * (1 + i / 10) + rng.normal(0, 0.01, len(u))
        x[20:23] = np.nan
        parts.append(pd.DataFrame({"id": i, "t": 5 + u * (i + 1), "x": x, "arm": "ab"[i % 2]}))
    even = motion.smooth(pd.concat(parts), "id", "t", "x")
    assert list(even) == ["id", "t", "x", "arm"] and len(even) == 1200
    assert_allclose(even.x, np.sin(4 * even.t) * (1 + even.id / 10), atol=0.04)
    assert pfda("x ~ t %|% id + arm", even, k=1, errors="independent").converged


def test_kinematics_of_straight_reaches():
    t = np.linspace(0, 2, 41)
    frame = pd.DataFrame(0.0, range(41), LEFT + RIGHT).assign(t=t, lx=3 * t, ly=4 * t, rz=10 * t)
    both = pd.concat([frame.assign(id=1, side="Left"), frame.assign(id=2, side="right")])
    found = motion.kinematics(both, "id", "t", paretic="side", **HANDS).set_index("id")
    assert_allclose(found, [[5, 10, 10, 20, 0.5, 1], [10, 5, 20, 10, 2, 1]])
    with pytest.raises(DataError, match="other than 'left' and 'right'"):
        motion.kinematics(both.assign(side="both"), "id", "t", paretic="side", **HANDS)


@pytest.mark.parametrize("lags", [0, 2, 5, 99])
def test_cross_correlation_is_the_largest_within_the_lags(lags):
    t = np.arange(41)
    left, right = (np.exp(-((t - peak) ** 2) / 8) for peak in (18, 22))
    frame = pd.DataFrame(0.0, t, LEFT + RIGHT).assign(id=1, t=t, lx=left, rx=right)
    found = motion.kinematics(frame, "id", "t", paretic="left", lags=lags, **HANDS)
    both = [ccf(a, b, adjusted=False)[: lags + 1] for a, b in ((left, right), (right, left))]
    assert found.cross_correlation[0] == pytest.approx(max(np.ravel(both), key=abs))


def test_angles_are_continued_across_half_a_turn():
    t = np.linspace(0, 1, 60)
    true = np.radians(np.r_[150 + 60 * t, 200 - 50 * t])
    wrapped = np.angle(np.exp(1j * true))
    data = pd.DataFrame({"id": np.repeat([1, 2], 60), "t": np.tile(t, 2)})
    data = data.assign(projection_zx=wrapped, left_projection_xy=wrapped)
    found = motion.smooth(data[::-1], "id", "t", "projection_zx", points=60)
    for name in ("projection_zx", "left_projection_xy"):
        np.testing.assert_allclose(found[name], true, atol=1e-5)
    with pytest.warns(UserWarning, match="'yaw' jumps by a full turn"):
        motion.smooth(data.assign(yaw=np.degrees(wrapped)), "id", "t", "yaw")

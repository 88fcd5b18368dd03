from tests.experiments.helpers import quickly


def test_warm_sst_lifts_the_mixed_layer_and_cycling_beats_a_free_run(tmp_path):
    measured = quickly("evensen-ocean", tmp_path)["measured"]
    assert 0.8 < measured["SST change (K)"] < 1.3
    assert 0.2 < measured["SST variance, after over before"] < 0.7
    assert -35 < measured["Mixed-layer depth change (m)"] < -10
    assert measured["Interface 3 depth change (m)"] < 0
    assert measured["Largest velocity 30 days after a restart (m/s)"] < 1
    sudden, free = (f"Twin, {name}: " for name in ("instantaneous", "free"))
    assert measured[sudden + "error of SST (K)"] < measured[free + "error of SST (K)"] / 2
    for name in ("IAU", "mollified"):
        waves = "imbalance of the mean (m/day)"
        assert measured[f"Twin, {name}: {waves}"] < measured[sudden + waves]

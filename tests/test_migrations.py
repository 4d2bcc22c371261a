from keras_ttrnn import migrations


def test_a_stored_search_keeps_the_settings_that_it_did_not_record():
    stored = {"data": "abc", "reading": "rows", "group": "store", "switches": ["pools"]}
    settings = migrations.search_settings(stored)
    assert (settings["group"], settings["options"]) == (["store"], {"pools": [False, True]})
    assert (settings["ignores_validation"], settings["adapts_training"]) == (True, False)
    assert (settings["stream"], settings["space"]["cores"]) == (False, [2, 3])
    assert migrations.search_settings(settings) == settings
    assert migrations.search_settings({"data": "abc"}).keys() == {"data", "space"}
    assert migrations.search_settings({"tuner": "Hyperband"}) == {"tuner": "Hyperband"}


def test_a_baseline_that_names_no_trial_belongs_only_to_a_winner_as_old():
    stored = {"params": 272, "score": 7.0}
    assert migrations.search_baseline(stored, "01", has_arguments=False)["trial"] == "01"
    assert "trial" not in migrations.search_baseline(stored, "01", has_arguments=True)
    assert migrations.search_baseline(stored | {"trial": "00"}, "01", False)["trial"] == "00"
    assert migrations.search_baseline({}, "01", has_arguments=False) == {}

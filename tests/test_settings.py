import json

import numpy as np
import pytest

import whe_dask as whe
from whe_dask.config import load_settings, presets, to_toml


@pytest.mark.parametrize(
    "bad",
    [
        *({"exponent": value} for value in (-1, "one", [], np.nan, 10**400)),
        *({"clip_limit": value} for value in (-1, np.nan, None, True)),
        *({"levels": value} for value in (1, 2.5, 10**6, np.inf)),
        *({"value_range": value} for value in ((5, 5), (9, 1), (0, np.inf), "hu", 7, (1, 2, 3))),
        *({"downscale": 0.5}, {"reach": 0}, {"reach": 2}, {"dither_levels": "yes"}, {"dtype": "int8"}),
        *({"mode": "3d"}, {"distance": 0.5}, {"distance": "taxi"}, {"cutoff": 0}, {"factors": [1, 2]}, {"factors": 0}),
        *(
            {"strength": -1},
            {"noise_range": (4, 9)},
            {"units": "cm"},
            {"hu_offset": "x"},
            {"value_range": ("9%", "1%")},
        ),
    ],
    ids=lambda bad: str(bad)[:30],
)
def test_a_bad_setting_is_named(bad):
    with pytest.raises(whe.WheError, match=next(iter(bad))) as caught:
        whe.Settings(**bad)
    assert isinstance(caught.value, ValueError)


def test_flags_override_config_override_preset(tmp_path):
    (tmp_path / "c.toml").write_text("clip_limit = 3\nlevels = 100\n")
    settings = load_settings("paper", tmp_path / "c.toml", {"levels": 50})
    assert (settings.reach, settings.clip_limit, settings.levels) == (0.5, 3, 50)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_config_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "c.toml").write_text("# Völgyes\nclip_limit = inf\nvalue_range = [-5, 9]\n", encoding, newline=newline)
    assert load_settings(config=tmp_path / "c.toml") == whe.Settings(clip_limit=np.inf, value_range=(-5, 9))


@pytest.mark.parametrize(("text", "message"), [("clip_limt = 3", "Did you mean clip_limit"), ("a b", "not valid TOML")])
def test_a_bad_config_names_file_and_cause(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(whe.WheError, match=rf"c\.toml.*{message}"):
        load_settings(config=tmp_path / "c.toml")


def test_settings_survive_json_and_toml(tmp_path):
    settings = whe.Settings(exponent=[1, 2], factors=[3, 4], clip_limit=np.inf, value_range=(0, 1), dtype=np.float32)
    (tmp_path / "c.toml").write_text(to_toml(settings))
    assert whe.Settings(**json.loads(json.dumps(settings.as_dict(), allow_nan=False))) == settings
    assert load_settings(config=tmp_path / "c.toml") == settings


def test_every_preset_loads_and_gives_its_reason():
    earlier = {"ct", "ct-colour", "all-in-one", "paper", "soft-tissue", "lung", "brain", "photo"}
    assert set(presets()) == {"ct2", "ct2-colour", *earlier}
    for name, path in presets().items():
        assert load_settings(name) != whe.Settings()
        assert path.read_text("utf-8").startswith("# ")


@pytest.mark.parametrize(
    ("value_range", "integers", "levels"),
    [
        ((-1024, 3071), True, 1024),
        ((0, 255), True, 256),
        ((0, 255), False, 256),
        ((0, 1), True, 2),
        ((0, 1), False, 1024),
    ],
)
def test_default_levels(value_range, integers, levels):
    assert whe.Settings().resolved(value_range, (512, 512), integers).levels == levels


@pytest.mark.parametrize("name", ["curve", "slope_limit", "level_weights"])
@pytest.mark.parametrize(
    "points",
    [[], [[2, 1], [1, 1]], [[1, 1], [1, 2]], [[0, -1]], [[0, 0]], [1, 2], [[0, 1, 2]], "steep", [[np.nan, 1]]],
    ids=str,
)
def test_bad_points_get_one_clear_message(name, points):
    with pytest.raises(whe.WheError, match=rf"^{name} is .*, but it must be 1 to 1000 points \[value, number\]"):
        whe.Settings(**{name: points})


def test_a_config_changes_the_presets_points_and_all_survive_toml(tmp_path):
    (tmp_path / "c.toml").write_text("curve = [[0, 1], [100, 2]]\nMode = 'Volume'\n")
    settings = load_settings("All-In-One", tmp_path / "c.toml")
    assert (settings.curve, settings.exponents, settings.units) == (((0, 1), (100, 2)), (2.6,), "hu")
    assert settings.updated({"exponent": 1}).exponents == (1,)
    (tmp_path / "c.toml").write_text(to_toml(settings))
    assert load_settings(config=tmp_path / "c.toml") == settings

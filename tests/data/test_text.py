import collections
import unicodedata

import numpy as np
import pytest

from keras_ttrnn import migrations
from keras_ttrnn.data import text
from keras_ttrnn.data.schema import Schema, from_json, to_json
from keras_ttrnn.data.sources import learn, text_of
from tests.data.test_sources import assert_same

WORDS = ["déjà ", "vu\n", "über ", "the ", "Señor, ", "fox.\n"]
TEXT = "".join(np.random.default_rng(0).choice(WORDS, 1500))[: 100 * 64 + 30]


@pytest.fixture
def load(tmp_path):
    def save_and_load(content):
        (tmp_path / "book").write_bytes(content.encode() if isinstance(content, str) else content)
        return learn(str(tmp_path / "book"), seed=0)

    return save_and_load


def spelt(data, field):
    splits = data.train, data.validation, data.test
    return "".join(
        data.schema.target.classes[i] for split in splits for i in getattr(split, field).flat
    )


@pytest.mark.stack
def test_the_splits_spell_the_text_in_order(load):
    data = load(TEXT)
    assert (spelt(data, "x"), spelt(data, "y")) == (TEXT[:6400], TEXT[1:6401])
    shapes = [split.x.shape for split in (data.train, data.validation, data.test)]
    assert shapes == [(72, 64), (8, 64), (20, 64)]
    assert data.train.x.dtype == data.train.y.dtype == np.int32
    assert data.schema.source.kind == "text"
    assert data.schema.target.is_per_step


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "latin-1")),
        *(TEXT.encode(name) for name in ("utf-16-le", "utf-16-be")),
        ("\ufeff" + TEXT.replace("\n", "\r\n")).encode("utf-16-be"),
        TEXT.replace("\n", "\r"),
        unicodedata.normalize("NFD", TEXT),
    ],
    ids=range(9),
)
def test_the_same_text_in_another_form(content, load):
    data, expected = load(content), load(TEXT)
    assert data.schema.target.classes == expected.schema.target.classes
    assert_same(data, expected)


@pytest.mark.parametrize(
    ("line", "encoding"),
    [("Утром над рекой стоял туман.\n", "cp1251"), ("朝、川の上に霧が出ていました。\n", "cp932")],
)
def test_a_text_in_another_script(load, line, encoding):
    assert spelt(load((line * 100).encode(encoding)), "x").startswith(line * 50)


def test_a_stored_model_reads_its_code_page(load, tmp_path):
    content = "Утром над рекой стоял туман.\n".encode("cp1251") * 100
    schema = load(content).schema
    (tmp_path / "prompt").write_bytes("Ж".encode("cp1251"))
    assert text_of(tmp_path / "prompt", schema) == "Ж"
    stored = to_json(Schema, schema) | {"source": {"steps": 64, "kind": "text"}}
    released = from_json(Schema, migrations.schema(stored))
    assert text_of(tmp_path / "book", released) == content.decode("cp1252")


def test_rare_and_unseen_characters_share_the_last_class(load):
    data = load("#\ufffd\ufffd" + TEXT[3:6390] + "😀" * 40)
    assert data.schema.target.classes == (*sorted(set(TEXT)), "\ufffd")
    assert spelt(data, "x") == "\ufffd" * 3 + TEXT[3:6390] + "\ufffd" * 10
    assert "14 character(s)" in data.notes[1]


def test_the_commonest_characters_fill_the_vocabulary(load, rng):
    content = "".join(chr(0x4E00 + int(i)) for i in rng.exponential(900, 64_001))
    counts = collections.Counter(content[: 720 * 64 + 1])
    kept = set(load(content).schema.target.classes[:-1])
    assert len(kept) == 1023
    assert min(counts[c] for c in kept) >= max(counts[c] for c in counts.keys() - kept)


def test_refusals_name_the_file(load, monkeypatch):
    for content, cause in [("", "too short"), (TEXT[:999], "999"), ("a" * 2000, "fewer than two")]:
        with pytest.raises(ValueError, match=f"book'.*{cause}"):
            load(content)
    assert len(load(TEXT[:1000]).validation.x) == 1
    monkeypatch.setattr(text, "MAX_BYTES", 5000)
    with pytest.raises(ValueError, match=r"book'.*over the limit"):
        load(TEXT)

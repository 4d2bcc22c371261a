import numpy as np
import pytest

from tests.data.audio.recordings import FORMATS, ID3V1, ape, chunk, encoded, id3v2, loaded

LYRICS = b"LYRICSBEGININD0000210000021LYRICS200"
INFO = chunk(b"LIST", b"INFO" + chunk(b"INAM", b"a" * 3000))
TAGS = {
    "blank ID3v1": (b"", b"TAG" + bytes(125)),
    "extended ID3v1": (b"", b"TAG+" + b"a" * 180 + b"\2" + bytes(42) + ID3V1),
    "ID3v1.2": (b"", b"EXT" + bytes(125) + ID3V1),
    "APE": (b"", ape()),
    "APE without a header": (b"", ape(header=False)),
    "APE with its TAG where ID3v1 has": (b"", ape(size=53)),
    "APE in front": (ape(), b""),
    "Lyrics3": (b"", b"LYRICSBEGIN" + b"la " * 99 + b"LYRICSEND" + ID3V1),
    "ID3v2 in front": (id3v2(size=200_000), b""),
    "ID3v2 appended": (b"", id3v2(4, footer=True)),
    "ID3v2 appended without a footer": (b"", id3v2()),
    "WAV chunks": (b"", INFO + chunk(b"id3 ", id3v2())),
    "AIFF chunk": (b"", chunk(b"ID3 ", id3v2(), ">")),
    "several": (id3v2(4, footer=True) + id3v2(2), INFO + ape() + LYRICS + ID3V1 + ID3V1),
}


@pytest.mark.parametrize("form", FORMATS)
def test_tags_do_not_change_the_samples(form, tmp_path):
    content = encoded(form)
    expected = loaded(tmp_path, content)
    for name, (before, after) in TAGS.items():
        np.testing.assert_array_equal(loaded(tmp_path, before + content + after), expected, name)


@pytest.mark.parametrize("form", ["WAV", "RF64", "W64", "AIFF", "AU", "CAF", "FLAC", "OGG", "MP3"])
@pytest.mark.parametrize("lost", [20, 128])
def test_tags_do_not_make_up_for_a_cut(form, lost, tmp_path):
    content = encoded(form)[:-lost]
    for before, after in TAGS.values():
        with pytest.raises(ValueError, match="cut short"):
            loaded(tmp_path, before + content + after)


@pytest.mark.parametrize("form", ["WAV", "AIFF", "AU", "FLAC", "OGG"])
def test_a_tag_of_no_known_kind_may_follow_a_whole_file(form, tmp_path):
    content = encoded(form)
    np.testing.assert_array_equal(
        loaded(tmp_path, content + b"TAG" + bytes(range(200))), loaded(tmp_path, content)
    )


def test_samples_that_spell_tag_are_kept(tmp_path):
    content = bytearray(encoded("WAV"))
    content[-128:-125] = b"TAG"
    expected = np.frombuffer(content[44:], "<i2") / 2**15
    np.testing.assert_array_equal(loaded(tmp_path, content), expected)


@pytest.mark.parametrize(
    "content", [b"", ID3V1, id3v2(), id3v2()[:99], ape(), ape()[-32:]], ids=len
)
def test_tags_alone_are_not_audio(content, tmp_path):
    with pytest.raises(ValueError, match="clip' is not audio"):
        loaded(tmp_path, content)

from keras_ttrnn.output import tables


def test_a_user_s_text_stays_text(capsys):
    tables.show([tables.table(["[b]"], [["[red]\x1b[2J"]]), "[blink]"])
    out = capsys.readouterr().out
    assert all(text in out for text in ("[b]", r"[red]\x1b[2J", "[blink]"))

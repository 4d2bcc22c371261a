from keras_ttrnn import reporting


def test_a_user_s_text_stays_text(capsys):
    reporting.show([reporting.table(["[b]"], [["[red]\x1b[2J"]]), "[blink]"])
    out = capsys.readouterr().out
    assert all(text in out for text in ("[b]", r"[red]\x1b[2J", "[blink]"))

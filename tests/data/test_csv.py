import gzip
import re

import numpy as np
import pytest
from support import flat_log

from reform_pl import UserError, load_transitions

LOG = flat_log()
HEADER = [*(f"obs_{i}" for i in range(12)), "action_0", "action_1", "reward", "terminal", "timeout"]
ROWS = [[f"{value:.10g}" for value in row] for row in np.column_stack(list(LOG.values()))]


def table(header=HEADER, rows=ROWS, delimiter=",", cell=str):
    return "\n".join([delimiter.join(header), *(delimiter.join(map(cell, row)) for row in rows)]) + "\n"


def comma(text):
    return text.replace(".", ",")


def with_cell(row, column, text):
    rows = [list(cells) for cells in ROWS]
    rows[row][HEADER.index(column)] = text
    return rows


CLEAN = table()
ALPHABETICAL = np.argsort(HEADER)
WITH_NOTES = table([*HEADER, "opérateur"], [[*row, "Müller"] for row in ROWS])
SAVED = {
    "clean": CLEAN,
    **{name: WITH_NOTES.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman")},
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "semicolons": table(delimiter=";"),
    "decimal commas": table(delimiter=";", cell=comma),
    "quoted decimal commas": table(cell=lambda text: f'"{comma(text)}"'),
    "tabs": table(delimiter="\t"),
    "tabs and decimal commas": table(delimiter="\t", cell=comma),
    "spaces": "# " + table(delimiter=" ").replace("\n", "  \n"),
    "padded": table(delimiter=" , "),
    "letter case": table([name.title().replace("_", " ") for name in HEADER]),
    "words for flags": table(rows=[[*row[:-2], *(("FALSE", "TRUE")[int(f)] for f in row[-2:])] for row in ROWS]),
    "blank rows": CLEAN.replace("\n", "\n\n" + "," * 16 + "\n"),
    "title": "Robot log: reward, action and state\nsep=,\n\n" + CLEAN,
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "index column": table(["", *HEADER], [[str(number), *row] for number, row in enumerate(ROWS)]),
    "obs_10 before obs_2": table(np.array(HEADER)[ALPHABETICAL], np.array(ROWS)[:, ALPHABETICAL]),
    **{
        f"numbered as {form}": table([re.sub(r"_(\d+)", form.replace("0", r"\1"), name) for name in HEADER])
        for form in (":0", "#0", "(0)", "<0>", "::0", "@0")
    },
    "a row of units": table(rows=[[*["rad"] * 6, *["[m/s]"] * 5, "1", "N m", "%", "", "-", "-"], *ROWS]),
    "typographic minus": table(cell=lambda text: text.replace("-", "\N{MINUS SIGN}")),
    "remarks": table([*HEADER, "state_label", "step"], [[*row, "idle", "reach"] for row in ROWS]),
    "gzip": gzip.compress(WITH_NOTES.encode("utf-16")),
    **{
        f"vectors as {name}": table(
            ["obs", "action", *HEADER[14:]], [[form(row[:12]), form(row[12:14]), *row[14:]] for row in ROWS]
        )
        for name, form in {
            "lists": lambda cells: f'"[{", ".join(cells)}]"',
            "tuples": lambda cells: f'"({", ".join(cells)})"',
            "NumPy prints them": lambda cells: f'"[ {cells[0]}\n {"  ".join(cells[1:])}]"',
            "lists of NumPy's scalars": lambda cells: '"[' + ", ".join(f"np.float32({cell})" for cell in cells) + ']"',
        }.items()
    },
    "episodes": table([*HEADER[:-1], "episode"], [[*row[:-1], "abcc"[i // 10]] for i, row in enumerate(ROWS)]),
}


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        (tmp_path / "log.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_transitions(tmp_path / "log.csv", **options)

    return load


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it(load, form):
    assert load(SAVED[form]).checksum() == load_transitions(LOG).checksum()


def test_a_row_of_units_gets_a_remark_and_lines_still_count_it(load, caplog):
    with pytest.raises(UserError, match="line 6, column obs_0"):
        load(table(rows=[["rad"] * 17, *with_cell(3, "obs_0", "")]), skip_checks=["missing_values"])
    assert "line 2 is skipped as a row of units (rad)" in caplog.text


def test_a_first_row_of_misspelt_numbers_is_not_taken_for_units(load):
    with pytest.raises(UserError, match=r"line 2, column obs_0: '0\.25-' is not a number"):
        load(table(rows=[["0.25-"] * 14 + ROWS[0][14:], *ROWS[1:]]))


def test_a_file_longer_than_one_chunk(load, monkeypatch):
    monkeypatch.setattr("reform_pl.data.formats.csv_file._CHUNK_CELLS", 50)
    assert load(SAVED["episodes"].replace(",", " , ")).checksum() == load_transitions(LOG).checksum()


def test_columns_named_by_the_user(load):
    text = "Zeit;Höhe (m);Neigung;Schub;Punkte;Ende\n0;1,5;2;0,5;1;0\n1;2,5;3;-0,25;2;0\n2;3,5;4;0,75;3;1\n"
    columns = {"observations": ["Neigung", "höhe (m)"], "actions": "Schub", "rewards": "Punkte", "terminals": "Ende"}
    data = load(text.encode("cp1252"), columns=columns)
    assert (data.observations.tolist(), data.actions.tolist()) == (
        [[2, 1.5], [3, 2.5], [4, 3.5]],
        [[0.5], [-0.25], [0.75]],
    )


def test_an_ambiguous_mark_is_settled_by_the_user(load):
    text = "obs_0\taction_0\treward\tterminal\n1,250\t-1,500\t2,000\t0\n1\t1\t1\t0\n"
    bounds = {"action_low": -2000, "action_high": 2000}
    with pytest.raises(UserError, match=r"'1,250' \(line 2, column obs_0\).*thousands or decimals"):
        load(text)
    assert load(text, decimal="comma").observations.item() == 1.25
    assert load(text, decimal="point", **bounds).observations.item() == 1250
    with pytest.raises(UserError, match="is not a number"):
        load(CLEAN, decimal="comma")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (table(rows=with_cell(3, "obs_10", "")), "line 5, column obs_10: the cell is empty"),
        ("title\n\n" + table(rows=with_cell(3, "reward", "NaN")), "line 7, column reward: rewards holds NaN"),
        (table(rows=with_cell(0, "action_1", "-inf")), "line 2, column action_1: actions holds infinity"),
        (table(rows=with_cell(3, "obs_0", "n/a")), "line 5, column obs_0: observations holds NaN"),
        (table(rows=with_cell(3, "obs_0", "high")), "'high' is not a number"),
        (table(rows=with_cell(0, "obs_0", "(0.25)")), "'(0.25)' is not a number"),
        (table(rows=with_cell(3, "terminal", "2")), "should be 0, 1, true or false"),
        (table(rows=with_cell(3, "obs_0", "1,5")), "line 5: 18 cells"),
        (table(rows=with_cell(3, "obs_0", "1,5"), delimiter=";"), "has both"),
        (CLEAN[:-30], "truncated"),
        (gzip.compress(CLEAN.encode())[:-30], "truncated"),
        ('obs,action\n"[1 ... 2]",0.5\n', "NumPy has shortened it"),
        ('obs,action\n"[1, 2]",0.5\n"[1]",0.5\n', "line 3, column obs: 1 numbers"),
        (CLEAN.replace("obs_3,", "other,"), "not number 3"),
        (CLEAN.replace("timeout", "Reward"), "more than once"),
        (CLEAN.replace("action", "torque"), "has no actions"),
        (table(rows=[]), "empty below its header"),
        (CLEAN.partition("\n")[2], "no header line"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_a_bad_file_is_refused_with_the_cause(load, content, cause):
    with pytest.raises(UserError, match=re.escape(cause)):
        load(content, skip_checks=["missing_values"])


@pytest.mark.parametrize("between", [" ", "\xa0", "\u202f", "'"])
def test_spaces_between_thousands(between, load):
    rows = [f"0,5;1{between}{199 + row},87;0,{row}" for row in range(3)]
    data = load("\n".join(["obs_zone;obs_flow;action", *rows]).encode())
    np.testing.assert_allclose(data.observations, [[0.5, 1199.87], [0.5, 1200.87]])


@pytest.mark.parametrize("word", ["n/a", "N/A", "NA", "#DIV/0!", "#N/A", "#VALUE!", "#NAME?", "null", "-"])
@pytest.mark.parametrize("row", [0, 30])
def test_words_for_a_missing_value(word, row, load, caplog):
    cells = [word if one == row else str(one / 4) for one in range(60)]
    data = load("\n".join(["obs_level,action", *(f"{cell},0.{one}1" for one, cell in enumerate(cells))]))
    np.testing.assert_allclose(data.observations[1:, 0], np.arange(1, 59) / 4)
    assert "1 of 60 rows have missing values" in caplog.text


@pytest.mark.parametrize("form", ["{}%", "{} kW", "${}"])
def test_a_column_of_numbers_with_units_is_not_passed_over(form, load):
    with pytest.raises(UserError, match=r"column obs_load: .* is not a number"):
        load("\n".join(["obs_zone,obs_load,action", *(f"0.5,{form.format(row)},0.{row}" for row in range(3))]))

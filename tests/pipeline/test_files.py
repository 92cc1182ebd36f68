import numpy as np
import pandas as pd

from standwise.pipeline.files import read_csv, write_csv


def test_the_file_is_that_of_pandas_and_reads_back_exactly(tmp_path):
    rng, count = np.random.default_rng(0), 2000
    numbers = rng.normal(size=count) * 10.0 ** rng.integers(-20, 20, count)
    numbers[:9] = np.nan, np.inf, -np.inf, 0.0, -0.0, 1e-4, 1e15, 1e16, 5e-324
    table = pd.DataFrame(
        {
            "a, b": numbers,
            "single": rng.normal(size=count).astype("f4"),
            "whole": pd.array(rng.choice([1, -7, None], count), "Int64"),
            "flag": rng.random(count) < 0.5,
            "text": rng.choice(["007", 'say "a"', "one,\ntwo", "", "NA", "-3", None], count),
        }
    )
    path = tmp_path / "table.csv"
    for columns in (["text"], ["a, b"], list(table)):
        write_csv(table[columns], path)
        assert path.read_bytes().decode() == table[columns].to_csv(index=False, lineterminator="\n")
    back = read_csv(path, text=["flag", "text"])
    np.testing.assert_array_equal(back["a, b"], numbers)
    assert back["text"].tolist() == table["text"].fillna("").tolist()


def test_formulas_are_marked_and_unmarked(tmp_path):
    texts, path = ["=1+1", "'=a", "'tis", "-x", "\ra", "Föhre"], tmp_path / "table.csv"
    write_csv(pd.DataFrame({"text": texts, "n": 1}), path)
    assert path.read_bytes().startswith(b"\xef\xbb\xbftext,n\n'=1+1,1\n''=a,1\n'tis,1\n'-x,1\n")
    assert read_csv(path, text=["text"])["text"].tolist() == texts

"""The benchmarks need no outside file."""

from benchmarks import data, first_hour


def test_generated_data_stands_in_for_the_public_sets_and_says_so(monkeypatch):
    monkeypatch.delenv(data.VARIABLE, raising=False)
    data.folder.cache_clear()
    assert {name: data.returns_of(name).shape for name in data.WEEKLY} == data.WEEKLY
    assert data.returns_of(data.INDEX).shape == (290, 225)
    assert len(list(first_hour.calls())) == 40
    assert "generated" in data.label("FTSE100")


def test_the_public_sets_have_the_sizes_that_stand_in_for_them(shared, monkeypatch):
    monkeypatch.setenv(data.VARIABLE, str(shared / "data"))
    monkeypatch.setattr(data, "folder", data.folder.__wrapped__)
    assert {name: data.returns_of(name).shape for name in data.WEEKLY} == data.WEEKLY
    assert data.returns_of(data.INDEX).shape == (290, 225)
    assert data.label("FTSE100") == "FTSE100"

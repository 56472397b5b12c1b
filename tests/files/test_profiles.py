import pytest

from qotac_phy import InputError, Stream, load_profile
from qotac_phy.files.profiles import profile_text
from tests.support import PROFILE_TEXT, profile


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_profiles_as_people_save_them(folder, encoding):
    text = "# °C\n" + PROFILE_TEXT.replace("devices", "Devices").replace("[f]", "[F]").replace(
        '"mean"', '"Mean"'
    )
    (folder / "saved.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_profile("saved.toml") == profile(values_per_burst=100)


def test_a_written_profile_reads_back(folder):
    link = profile(
        f=Stream("polynomial", (0, 1e-7), coefficients=[[1, 2], [0, 1e9]], correlation=0.5),
        autoscale=True,
    )
    (folder / "link.toml").write_text(profile_text(link))
    assert load_profile("link.toml") == link


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("devices", "devises", r"\[link\] unknown key 'devises'.*'devices'"),
        ("[link]", "[lnk]", "unknown table 'lnk'.*'link'"),
        ("devices = 2", "", r"\[link\] needs the key 'devices'"),
        ("= 2\n", "= 129\n", "devices must be from 1 to 128"),
        ("= 2\n", "= 2.5\n", "devices: 2.5 does not fit"),
        ("= 2\n", "= true\n", "devices: True does not fit"),
        ("= 100", "= 1000000000000", "values_per_burst must be from 1 to 16384"),
        ("= 100", "= 16000\nspreading = 60", "a burst would be .* the limit"),
        ("= 100", "= 100\nmax_delay_us = 1e5", "prefix"),
        ('"mean"', '"maen"', r"\[f\] unknown function 'maen'.*'mean'"),
        ('"mean"', '"weighted_mean"', r"\[f\] weighted_mean needs weights"),
        ('"mean"', '"weighted_mean"\nweights = [1]', "1 entries for 2 devices"),
        ('"mean"', '"mean"\nbase = 2', "base does not apply"),
        ('"mean"', '"polynomial"\ncoefficients = [3]', "does not vary"),
        ('"mean"', '"mean"\nmean = 60\nstd = 1', "mean must lie inside"),
        ("[-10, 50]", "[50, -10]", "low to high"),
        ("[-10, 50]", "[0, inf]", "range: must be finite"),
        ("[0.5, 2]", "[0, 2]", r"\[g\] range must lie above 0"),
        ('"geometric_mean"', '"variance"', "same range"),
        ("[0.5, 2]", "[0.5, 2", "not valid TOML"),
        ("[link]", "format = 2\n[link]", "newer qotac-phy"),
    ],
)
def test_a_wrong_profile_names_the_file_the_key_and_the_cause(folder, old, new, message):
    (folder / "link.toml").write_text(PROFILE_TEXT.replace(old, new, 1))
    with pytest.raises(InputError, match=f"^link.toml: .*{message}"):
        load_profile("link.toml")

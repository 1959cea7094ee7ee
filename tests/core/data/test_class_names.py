import pytest
from hypothesis import given
from hypothesis import strategies as st

from stillroom import StillroomError
from stillroom.core.data.class_matching import places_among
from stillroom.core.data.class_names import is_code, prompts, tidy, tidy_all


@pytest.mark.parametrize("name", ["001.Oat_Milk", "Oat-Milk", "OatMilk", "n01440764_oat milk", " 3) OAT  MILK"])
def test_tidy(name):
    assert tidy(name) == "oat milk"


def test_numbers_go_only_where_they_number_the_list():
    assert tidy_all(["1_cat", "2_dog"]) == ["cat", "dog"]
    assert tidy_all(["50_cent", "20_cent"]) == ["50 cent", "20 cent"]
    assert tidy_all(["7_up", "cola", "iPhone"]) == ["7 up", "cola", "iphone"]


def test_codes():
    assert all(map(is_code, ["SKU-17", "n01440764", "7", "class_3", "A", "AB12", "Label 4"]))
    assert not any(map(is_code, ["ox", "001.Oat_Milk", "猫", "Boeing 747", "label", "TV"]))


def test_descriptions_take_the_place_of_names():
    found = prompts(["Kiwi", "SKU-1", "SKU-2"], {"SKU-1": ["a blue carton.", "oat milk"]})
    assert found == [["a photo of kiwi."], ["a photo of a blue carton.", "a photo of oat milk."], []]
    with pytest.raises(StillroomError, match='Did you mean "Kiwi"'):
        prompts(["Kiwi"], {"kiwi": ["a fruit"]})


@given(st.lists(st.text(), min_size=1, max_size=5, unique=True))
def test_any_names_give_prompts_and_match_themselves(names):
    assert len(prompts(names, {})) == len(names)
    assert places_among(names, names[::-1]) == list(range(len(names)))[::-1]


def test_folders_match_a_teachers_classes_by_their_tidy_names():
    own = ["kiwi", "goldfish, Carassius auratus", "oat milk"]
    assert places_among(own, ["001.Oat_Milk", "002.GoldFish", "003.Kiwi"]) == [2, 1, 0]
    assert places_among(own, ["1_Kiwi", "2_oat_milk"]) == [0, 2]

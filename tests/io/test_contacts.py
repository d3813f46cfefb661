"""A roster's names and phone numbers."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import tsrmab_ppl as tp
from tsrmab_ppl.io.cells.phones import split_numbers
from tsrmab_ppl.io.roster import read_roster

IDS = ["m1", "m2", "m3"]
NAMES = ["Ann Lee", "आशा देवी", "Na"]
PHONES = ["07700 900123", "+44 7700 900124", "0770090012"]


def read(columns, ids=IDS):
    return read_roster(pd.DataFrame({"member": ids, **columns}), tp.History([[1, 0, 1]], IDS))


def notes(roster):
    return " ".join(roster.history.notes)


@pytest.mark.parametrize(
    "heading", ["name", "Full Name", "first_name", "SURNAME", "patientName", "Name of member"]
)
def test_names_are_found(heading):
    roster = read({heading: NAMES, "age": [30, 40, 50]})
    assert [contact.name for contact in roster.contacts.of_arms(IDS)] == NAMES
    assert list(roster.covariates) == ["age"]


@pytest.mark.parametrize(
    "heading", ["phone", "Mobile No.", "Tel", "Telephone", "contact number", "phone_2", "Teléfono"]
)
@pytest.mark.parametrize(
    "phones",
    [
        PHONES,
        ["2025550123", "2025550124", "2025550124"],
        ["555-0100", "555-0101", "555-0102"],
        ["06.12.34.56.78", "06-12-34-56-79", "06 12 34 56 70"],
        ["no phone", "", "(202) 555-0123"],
    ],
)
def test_phones_are_found_and_kept_as_written(heading, phones):
    roster = read({heading: phones})
    assert list(roster.contacts.cells[heading]) == phones
    assert roster.covariates.columns.empty


def test_a_plus_sign_marks_phones_under_any_heading():
    roster = read({"फ़ोन": ["+91 98765 43210", "+919876543211", ""]})
    assert roster.contacts.phone_headings == ["फ़ोन"]


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("own_phone", ["yes", "no", "yes"]),
        ("phone", [1, 0, 1]),
        ("mobile", ["smart", "basic", "none"]),
        ("phone_share", [0.1234567, 0.7654321, 0.5555555]),
        ("last_phone_call", ["2026-01-05", "2026-01-12", "2026-01-19"]),
        ("contact", ["15/01/2026", "16/01/2026", "17/01/2026"]),
        ("mobile_balance", [1500000, 2500000, 3500000]),
        ("income", [15000000, 25000000, 35000000]),
        ("latitude", ["+51.507351", "+52.486244", "+53.480759"]),
        ("clinic_name", ["North", "South", "North"]),
        ("first", ["yes", "no", "yes"]),
        ("patient", ["new", "new", "new"]),
    ],
)
def test_lookalikes_stay_covariates(heading, cells):
    roster = read({heading: cells})
    assert list(roster.covariates) == [heading]
    assert "call list" not in notes(roster)


@pytest.mark.parametrize(
    ("parts", "name"),
    [
        ({"last name": "Lee", "first name": "Ann", "middle name": "May"}, "Ann May Lee"),
        ({"surname": "Lee", "name": "Ann"}, "Ann Lee"),
        ({"full name": "Lee, Ann", "first": "Ann", "last": "Lee"}, "Lee, Ann"),
        ({"name": "Ann Lee", "caregiver name": "Bo Wu"}, "Ann Lee / Bo Wu"),
    ],
)
def test_the_parts_of_a_name_are_put_together(parts, name):
    assert read(parts).contacts.of_arms(["m2"])[0].name == name


def test_the_id_may_be_the_name():
    frame = pd.DataFrame({"name": NAMES, "phone": PHONES})
    contacts = read_roster(frame, tp.History([[1, 0, 1]], NAMES)).contacts
    assert [contact.name for contact in contacts.of_arms(NAMES)] == NAMES


def test_the_id_may_be_the_phone():
    ids = ["+447700900123", "+447700900124"]
    contacts = read_roster(pd.DataFrame({"arm": ids}), tp.History([[1, 0]], ids)).contacts
    sheet = contacts.appended_to(pd.DataFrame(index=pd.Index(ids, name="arm")))
    assert sheet.to_dict("list") == {"arm": ids, "arm 2": ids}


def test_contacts_follow_their_members():
    ids = ["m3", "new", "M1", "m3"]
    roster = read({"name": ["Cy", "Di", "Ann", ""], "tel": ["", *PHONES]}, ids)
    found = roster.contacts.of_arms(["m1", "m2", "m3", "new"])
    assert [contact.name for contact in found] == ["Ann", "", "Cy", "Di"]
    assert found[1].phones == []
    assert found[2].phones[0].pieces[0].text == PHONES[2]


def test_columns_may_share_a_heading(tmp_path):
    path = tmp_path / "roster.csv"
    path.write_text("member,phone,phone\nm1,555-0100,555-0101\n")
    cells = read_roster(path, tp.History([[1, 0, 1]], IDS)).contacts.cells
    assert cells.loc["m1"].to_dict() == {"phone": "555-0100", "phone 2": "555-0101"}


@pytest.mark.parametrize(
    ("writer", "kind"),
    [("to_csv", float), ("to_excel", float), ("to_parquet", float), ("to_parquet", Decimal)],
)
def test_a_phone_stored_as_a_number_keeps_its_digits(tmp_path, writer, kind):
    path = tmp_path / ("roster.xlsx" if writer == "to_excel" else "roster")
    frame = pd.DataFrame({"member": IDS, "phone": [kind("9800000000.0"), None, kind(919876543210)]})
    getattr(frame, writer)(path, index=False)
    contacts = read_roster(path, tp.History([[1, 0, 1]], IDS)).contacts
    assert list(contacts.cells["phone"]) == ["9800000000", "", "919876543210"]


@pytest.mark.parametrize("cell", ["9,876,543,210", "9,87,65,43,210", "9.876543210E+09"])
def test_a_spreadsheets_number_format_is_taken_off(cell):
    roster = read({"phone": cell})
    assert set(roster.contacts.cells["phone"]) == {"9876543210"}
    assert "Warning" not in notes(roster)


@pytest.mark.parametrize(
    "phones", [["9.87654E+09"] * 3, np.array([9876543210, 9876543211, 9123456789], np.float32)]
)
def test_a_phone_that_lost_digits_is_not_dialled(phones):
    roster = read({"phone": phones})
    found = [phone for contact in roster.contacts.of_arms(IDS) for phone in contact.phones]
    assert not any(piece.dial for phone in found for piece in phone.pieces)
    assert "Store that column as text" in notes(roster)
    assert roster.covariates.columns.empty


@pytest.mark.parametrize(
    ("cell", "dialled"),
    [
        ("07700 900123", ["07700900123"]),
        ("+44 (0)20 7946 0000", ["+442079460000"]),
        ("(+254) 712-345-678", ["+254712345678"]),
        ("(202) 555-0123 ext. 12", ["2025550123"]),
        ("030/1234567", ["0301234567"]),
        ("555-0100 / 555-0101", ["5550100", "5550101"]),
        ("9876543210, 9876543211 (husband)", ["9876543210", "9876543211"]),
        ("९८७६५४३२१०", ["9876543210"]),
        ("9876543210 9876543211", []),
        ("javascript:alert(1)", []),
    ],
)
def test_what_is_dialled(cell, dialled):
    pieces = split_numbers(cell)
    assert [piece.dial for piece in pieces if piece.dial] == dialled
    assert "".join(piece.text for piece in pieces) == cell

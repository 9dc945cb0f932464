"""The order of the sections of a `.raw` file, and of the fields in each, by version."""

VERSIONS = range(30, 37)

_OWNERS = "O1 F1 O2 F2 O3 F3 O4 F4"
_RATES = " ".join(f"RATE{number}" for number in range(1, 13))
_UNIT = "MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB"
_TAP_RANGE = "RMA RMI VMA VMI NTP TAB"

# Each entry holds from its version until the next entry. Later fields are not used.
_FIELDS = {
    "bus": {
        30: "I NAME BASKV IDE GL BL AREA ZONE VM VA",
        31: "I NAME BASKV IDE AREA ZONE OWNER VM VA",
    },
    "load": {
        30: "I ID STATUS AREA ZONE PL QL IP IQ YP YQ",
        34: "I ID STATUS AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT DGENP DGENQ DGENF",
    },
    "fixed shunt": {31: "I ID STATUS GL BL"},
    "voltage droop": {36: "NAME STATUS"},
    "generator": {
        30: f"I ID PG QG QT QB VS IREG {_UNIT} {_OWNERS} WMOD",
        35: f"I ID PG QG QT QB VS IREG NREG {_UNIT} BASLOD {_OWNERS} WMOD",
    },
    "branch": {
        30: "I J CKT R X B RATEA RATEB RATEC GI BI GJ BJ ST",
        34: f"I J CKT R X B NAME {_RATES} GI BI GJ BJ ST",
        36: f"I J CKT R X B NAME {_RATES} GI BI GJ BJ ST BP MET LEN {_OWNERS}",
    },
    "switching device": {34: f"I J CKT X {_RATES} STAT", 36: "I J CKT X RSETNAM STAT"},
    "transformer": {
        30: "I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT",
        34: f"I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT {_OWNERS} VECGRP ZCOD",
    },
    "impedances": {30: "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR"},
    "winding": {
        30: f"WINDV NOMV ANG RATA RATB RATC COD CONT {_TAP_RANGE}",
        34: f"WINDV NOMV ANG {_RATES} COD CONT {_TAP_RANGE}",
        35: f"WINDV NOMV ANG {_RATES} COD CONT NOD {_TAP_RANGE}",
    },
    "two-terminal DC": {30: "NAME MDC RDC SETVL VSCHD VCMOD RCOMP"},
    "converter": {30: "IP NB ANMX ANMN RC XC EBAS TR TAP"},
    "VSC DC": {30: "NAME MDC RDC"},
    "VSC converter": {30: "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS"},
    "multi-terminal DC": {30: "NAME NCONV NDCBS NDCLN MDC VCONV VCMOD VCONVN"},
    "multi-terminal converter": {30: "IB N ANGMX ANGMN RC XC EBAS TR TAP TPMX TPMN TSTP SETVL"},
    "FACTS": {
        30: "NAME I J MODE PDES QDES VSET SHMX TRMX VTMN VTMX VSMX IMX LINX RMPCT OWNER SET1 SET2"
    },
    "switched shunt": {
        30: "I MODSW VSWHI VSWLO SWREM RMPCT RMIDNT BINIT",
        32: "I MODSW ADJM STAT VSWHI VSWLO SWREM RMPCT RMIDNT BINIT",
        35: "I ID MODSW ADJM STAT VSWHI VSWLO SWREG NREG RMPCT RMIDNT BINIT",
    },
    "induction machine": {
        33: "I ID STAT SCODE DCODE AREA ZONE OWNER TCODE BCODE MBASE RATEKV PCODE PSET",
        36: "I ID STAT SCODE DCODE AREA ZONE OWNER NAME TCODE BCODE MBASE RATEKV PCODE PSET",
    },
}

# Each section with the first and the last version that has it in this place.
_SECTIONS = (
    ("bus", 30, 36),
    ("load", 30, 36),
    ("fixed shunt", 31, 36),
    ("voltage droop", 36, 36),
    ("generator", 30, 36),
    ("switch rating set", 36, 36),
    ("branch", 30, 36),
    ("switching device", 34, 36),
    ("transformer", 30, 36),
    ("area", 30, 36),
    ("two-terminal DC", 30, 36),
    ("VSC DC", 30, 36),
    ("switched shunt", 30, 30),
    ("impedance correction", 30, 36),
    ("multi-terminal DC", 30, 36),
    ("multi-section line", 30, 36),
    ("zone", 30, 36),
    ("inter-area transfer", 30, 36),
    ("owner", 30, 36),
    ("FACTS", 30, 36),
    ("switched shunt", 31, 36),
    ("GNE", 32, 36),
    ("induction machine", 33, 36),
    ("load type", 36, 36),
    ("interface", 36, 36),
    ("interface element", 36, 36),
    ("substation", 34, 36),
)

# Many programs stop writing before these.
OPTIONAL_SECTIONS = (
    "GNE",
    "induction machine",
    "load type",
    "interface",
    "interface element",
    "substation",
)


def sections(version: int) -> list[str]:
    return [name for name, first, last in _SECTIONS if first <= version <= last]


def field_names(kind: str, version: int) -> str:
    layouts = _FIELDS[kind]
    return layouts[max(first for first in layouts if first <= version)]

"""The textbook linear models again, for `qmer`, with some that only it can fit."""

from benchmarks.real_data.case import Case
from benchmarks.real_data.cases import LINEAR

MODELS = [(data, f"{fixed} + ({random} | {group})") for data, fixed, random, group in LINEAR] + [
    ("nlme::bdf", "aritPOST ~ IQ.perf + ses + (1 | schoolNR)"),
    ("na.omit(mlmRev::Gcsemv[c('course', 'gender', 'school')])", "course ~ gender + (1 | school)"),
    ("MASS::Rabbit", "BPchange ~ log(Dose) * Treatment + (1 | Animal)"),
    ("nlme::Oats", "yield ~ nitro + (1 | Block/Variety)"),
    ("lme4::Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)"),
    ("mlmRev::egsingle", "math ~ year + female + (1 | schoolid/childid)"),
    ("mlmRev::ScotsSec", "attain ~ verbal + sex + (1 | primary) + (1 | second)"),
]
CASES = [Case("qmer", data, formula, f"by_lmer({formula})") for data, formula in MODELS]

"""Textbook models, with their covariates as the data sets give them."""

from benchmarks.real_data.case import Case

PBC = "na.omit(survival::pbcseq[c('id', 'day', 'age', 'sex', 'bili', 'albumin', 'alk.phos', 'platelet')])"
SEATBELTS = "data.frame(datasets::Seatbelts, year = rep(1969:1984, each = 12), month = 1:12)"

#: The data, the fixed part, the random part and the group.
LINEAR = [
    ("nlme::Orthodont", "distance ~ age * Sex", "1", "Subject"),
    ("lme4::sleepstudy", "Reaction ~ Days", "Days", "Subject"),
    ("nlme::Pixel", "pixel ~ day + I(day^2)", "1", "Dog"),
    ("nlme::Oxboys", "height ~ age", "age", "Subject"),
    ("nlme::BodyWeight", "weight ~ Time * factor(Diet)", "1", "Rat"),
    ("nlme::Machines", "score ~ Machine", "1", "Worker"),
    ("nlme::Milk", "protein ~ Time + Diet", "1", "Cow"),
    ("nlme::RatPupWeight", "weight ~ Treatment + sex + Lsize", "1", "Litter"),
    ("nlme::MathAchieve", "MathAch ~ SES + Minority + Sex", "1", "School"),
    ("datasets::ChickWeight", "weight ~ Time + factor(Diet)", "Time", "Chick"),
    ("MASS::Sitka", "size ~ Time + treat", "1", "tree"),
    ("MASS::nlschools", "lang ~ IQ + SES", "1", "class"),
    ("mlmRev::Exam", "normexam ~ standLRT + sex", "standLRT", "school"),
    ("mlmRev::Early", "cog ~ age * trt", "1", "id"),
    (PBC, "albumin ~ day + age", "1", "id"),
    (PBC, "alk.phos ~ day + age", "1", "id"),
    (PBC, "bili ~ day + age", "1", "id"),
    (PBC, "log(bili) ~ day + age", "day", "id"),
    ("subset(lme4::InstEval, as.integer(d) <= 150)", "y ~ service", "1", "d"),
]

#: The data, the formula and the clusters.
INDEPENDENT = [
    ("local({data(engel, package = 'quantreg'); engel})", "foodexp ~ income", None),
    ("MASS::birthwt", "bwt ~ age + lwt + smoke", None),
    ("MASS::Boston", "medv ~ lstat + rm + tax", None),
    ("lme4::sleepstudy", "Reaction ~ Days", "Subject"),
    (PBC, "platelet ~ day + age + sex", "id"),
]
COUNTS = [
    ("lme4::grouseticks", "TICKS ~ factor(YEAR) + HEIGHT", "BROOD"),
    ("MASS::epil", "y ~ base + age + trt", "subject"),
    ("MASS::quine", "Days ~ Eth + Sex + Age", None),
    (SEATBELTS, "drivers ~ law + PetrolPrice", None),
    ("datasets::quakes", "stations ~ mag + depth", None),
]

#: The data, the curve, its parameters, those that vary, and the group.
LOGISTIC = "Asym + xmid + scal"
CURVES = [
    ("datasets::Orange", "circumference ~ SSlogis(age, Asym, xmid, scal)", LOGISTIC, "Asym", "Tree"),
    ("nlme::Soybean", "weight ~ SSlogis(Time, Asym, xmid, scal)", LOGISTIC, "Asym", "Plot"),
    ("datasets::ChickWeight", "weight ~ SSlogis(Time, Asym, xmid, scal)", LOGISTIC, "Asym + xmid", "Chick"),
    ("datasets::Loblolly", "height ~ SSasymp(age, Asym, R0, lrc)", "Asym + R0 + lrc", "Asym", "Seed"),
    ("datasets::CO2", "uptake ~ SSasymp(conc, Asym, R0, lrc)", "Asym + R0 + lrc", "Asym", "Plant"),
    (
        "datasets::Theoph",
        "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)",
        "lKe + lKa + lCl",
        "lKa + lCl",
        "Subject",
    ),
]
OVARY = "follicles ~ A + B * sin(2 * pi * Time) + C * cos(2 * pi * Time)"

ADDITIVE = [
    ("nlme::Milk", "protein ~ s(Time) + Diet", "Cow"),
    ("nlme::Ovary", "follicles ~ s(Time)", "Mare"),
    ("nlme::Spruce", "logSize ~ s(days)", "Tree"),
    ("datasets::ChickWeight", "weight ~ s(Time) + factor(Diet)", "Chick"),
    (PBC, "albumin ~ s(day) + s(age) + sex", "id"),
]
PANELS = [
    ("MASS::epil", "y ~ log(base) + trt + age + period", "subject"),
    (SEATBELTS, "drivers ~ law + PetrolPrice", "year"),
    ("nlme::Ovary", "follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time)", "Mare"),
    ("lme4::grouseticks", "TICKS ~ factor(YEAR) + HEIGHT", "BROOD"),
]


def linear(data: str, formula: str, random: str, group: str) -> list[Case]:
    peer = f"by_lmer({formula} + ({random} {'|' if random == '1' else '||'} {group}))"
    options = {"random": f"~{random}", "group": group}
    return [Case("lqmm", data, formula, peer, options | {"method": method}) for method in ("gs", "exact")]


def independent(function: str, peer: str, data: str, formula: str, group: str | None) -> list[Case]:
    call = f"{peer}({formula}{f', d${group}' if group else ''})"
    return [
        Case(function, data, formula, call, {"group": group, "method": method}) for method in ("gs", "exact")
    ]


def curve(
    data: str, formula: str, fixed: str, random: str, group: str, start: dict | None = None
) -> list[Case]:
    values = ", ".join(f"{name} = {value}" for name, value in (start or {}).items())
    given = f", start = c({values})" if start else ""
    mixed = (
        f"by_nlme({formula}, fixed = {fixed} ~ 1, random = nlme::pdDiag({random} ~ 1), groups = ~{group}, "
        f"start = coef(nls({formula}, d{given})))"
    )
    options = {"group": group, "start": start}
    effects = options | {"fixed": f"{fixed} ~ 1", "random": f"{random} ~ 1"}
    return [
        Case("nlqmm", data, formula, mixed, effects | {"method": "laplace"}),
        Case("nlqmm", data, formula, mixed, effects | {"method": "saem"}),
        Case("nlrq", data, formula, f"by_nlrq({formula}, d${group}{given})", options),
    ]


def additive(data: str, formula: str, group: str) -> list[Case]:
    peer = f"by_gamm({formula}, '{group}')"
    return [Case("aqmm", data, formula, peer, {"group": group, "method": m}) for m in ("laplace", "twostep")]


def panel(data: str, formula: str, group: str) -> list[Case]:
    return [Case("glqmm", data, formula, f"by_glmer({formula} + (1 | {group}))", {"group": group})]


CASES = [
    *(case for model in LINEAR for case in linear(*model)),
    *(case for model in INDEPENDENT for case in independent("lqm", "by_rq", *model)),
    *(case for model in COUNTS for case in independent("lqm_counts", "by_jittered_rq", *model)),
    *(case for model in CURVES for case in curve(*model)),
    *curve("nlme::Ovary", OVARY, "A + B + C", "A", "Mare", {"A": 12, "B": -3, "C": -1}),
    *(case for model in ADDITIVE for case in additive(*model)),
    *(case for model in PANELS for case in panel(*model)),
]

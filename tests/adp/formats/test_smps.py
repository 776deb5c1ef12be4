import gzip
import itertools
import json

import cvxpy as cp
import highspy
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import adp
from adp.cli import app

# Plant in the first period, store in the second, and sell in the third. Sales also draw on what was planted.
CORE = """\
NAME          FARM
ROWS
 N  COST
 L  LAND
 E  CROP
 L  STOCK
 G  ORDER
COLUMNS
    PLANT     COST               1.0   LAND               1.0
    PLANT     CROP              -2.0   STOCK             -0.5
    STORE     COST               0.2   CROP               1.0
    STORE     STOCK             -1.0
    WASTE     CROP               1.0
    SELL      COST              -3.0   STOCK              1.0
    SELL      ORDER              1.0
    BUY       COST               9.0   STOCK             -1.0
RHS
    RIGHT     LAND               6.0   ORDER              4.0
    RIGHT     COST              -1.5
RANGES
    WIDTH     ORDER              6.0
BOUNDS
 UP LIMIT     STORE              8.0
ENDATA
"""
TIME = """\
TIME          FARM
PERIODS
    PLANT     LAND                     SPRING
    STORE     CROP                     SUMMER
    SELL      STOCK                    WINTER
ENDATA
"""
INDEP = """\
STOCH         FARM
INDEP         DISCRETE
    PLANT     CROP              -1.0   SUMMER             0.4
    PLANT     CROP              -3.0   SUMMER             0.6
    SELL      COST              -0.5   WINTER             0.5
    SELL      COST              -4.0   WINTER             0.5
ENDATA
"""
USUAL = {"crop": 2, "store": 8, "price": 3, "order": 4, "width": 6}


def optimum(tree):
    """`tree` lists the summers, each with its probability, its changes, and the same for its winters."""
    plant = cp.Variable(bounds=[0, 6])
    total, rows = 1.5 + plant, []
    for probability, summer, winters in tree:
        store = cp.Variable(nonneg=True)
        rows += [store <= (USUAL | summer)["crop"] * plant, store <= (USUAL | summer)["store"]]
        total += probability * 0.2 * store
        for conditional, winter in winters:
            given = USUAL | summer | winter
            sell, buy = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
            rows += [sell <= store + plant / 2 + buy, sell >= given["order"], sell <= given["order"] + given["width"]]
            total += probability * conditional * (9 * buy - given["price"] * sell)
    return cp.Problem(cp.Minimize(total), rows).solve(cp.HIGHS)


PRICES = [(0.5, {"price": 0.5}), (0.5, {"price": 4})]
INDEPENDENT = [(0.4, {"crop": 1}, PRICES), (0.6, {"crop": 3}, PRICES)]


@pytest.fixture
def written(tmp_path):
    def write(core=CORE, time=TIME, stoch=INDEP):
        paths = [tmp_path / f"farm.{ending}" for ending in ("cor", "tim", "sto")]
        for path, text in zip(paths, (core, time, stoch)):
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return paths

    return write


def stoch(*lines):
    return "\n".join(["STOCH", *lines, "ENDATA"])


@pytest.mark.parametrize(
    ("text", "tree"),
    [
        (INDEP, INDEPENDENT),
        (
            stoch(
                "INDEP DISCRETE",
                " UP LIMIT STORE 1 0.5",
                " UP LIMIT STORE 9 0.5",
                " WIDTH ORDER -1 .5",
                " WIDTH ORDER -7 .5",
            ),
            [(0.5, {"store": store}, [(0.5, {"width": 1}), (0.5, {"width": 7})]) for store in (1, 9)],
        ),
        (
            stoch("INDEP DISCRETE MULTIPLY", " PLANT CROP .5 .4", " PLANT CROP 1.5 .6", "INDEP ADD", " RHS ORDER 3 1"),
            [(0.4, {"crop": 1}, [(1, {"order": 7})]), (0.6, {"crop": 3}, [(1, {"order": 7})])],
        ),
        # The second realisation keeps the first one's order, and not the core's.
        (
            stoch(
                "BLOCKS DISCRETE",
                " BL B WINTER .3",
                " RIGHT ORDER 9",
                " SELL COST -1",
                " BL B WINTER .7",
                " SELL COST -5",
            ),
            [(1, {}, [(0.3, {"order": 9, "price": 1}), (0.7, {"order": 9, "price": 5})])],
        ),
        # A block that spans two periods tells the winter's price in the summer.
        (
            stoch("BLOCKS", " BL B SUMMER .5", " PLANT CROP -2", " SELL COST -.1", " BL B SUMMER .5", " SELL COST -4"),
            [(0.5, {"price": price}, [(1, {})]) for price in (0.1, 4)],
        ),
        (
            stoch(
                "SCENARIOS DISCRETE",
                *(" SC A 'ROOT' .1 SPRING", " PLANT CROP -1", " SELL COST -.1"),
                *(" SC B A .3 WINTER", " RIGHT ORDER 2"),
                *(" SC C B .6 SUMMER", " PLANT CROP -3"),
            ),
            [
                (0.4, {"crop": 1, "price": 0.1}, [(0.25, {}), (0.75, {"order": 2})]),
                (0.6, {"crop": 3, "price": 0.1}, [(1, {"order": 2})]),
            ],
        ),
        # Scenarios that all name the first period still share its decision.
        (
            stoch("SCENARIOS", " SC A ROOT .5 SPRING", " SELL COST -.1", " SC B ROOT .5 SPRING", " SELL COST -4"),
            [(0.5, {"price": price}, [(1, {})]) for price in (0.1, 4)],
        ),
    ],
)
def test_each_kind_of_distribution_gives_the_extensive_forms_optimum(written, text, tree):
    problem = adp.read_smps(*written(stoch=text))
    assert adp.deterministic_equivalent(problem) == pytest.approx(optimum(tree))
    assert adp.train(problem).training.bound == pytest.approx(optimum(tree))


def test_states_skip_stages_and_results_keep_the_files_names(written, tmp_path):
    problem = adp.read_smps(*written())
    assert problem.state_names == ["PLANT", "STORE"]
    adp.train(problem).save(tmp_path / "farm.adp")
    run = adp.simulate(adp.load_policy(tmp_path / "farm.adp"), problem.graph.all_paths(), record=True)
    assert run.estimate.mean == pytest.approx(optimum(INDEPENDENT))
    assert (run.variables["SELL"][:, 2] >= 4 - 1e-9).all() and "LAND" in run.prices


def spaced(text):
    return text.replace("PLANT ", "PLA NT").replace("ORDER", "OR ER").replace("SUMMER", "SUM ER")


@pytest.mark.parametrize(
    "change",
    [
        spaced,
        lambda text: "\n".join("\t".join(line.split()) for line in text.splitlines()),
        lambda text: "\r\n".join(" " + line for line in text.splitlines()),
        lambda text: gzip.compress(text.encode()),
        lambda text: text.encode("utf-16"),
        lambda text: "* A comment\n\n" + text.replace("STOCH", "NAME ").replace("  -3.0", "-.3D+1"),
        str.lower,
    ],
)
def test_other_layouts_give_the_same_problem(written, change):
    problem = adp.read_smps(*written(*map(change, (CORE, TIME, INDEP))))
    assert adp.deterministic_equivalent(problem) == pytest.approx(optimum(INDEPENDENT))


def test_an_explicit_time_file_needs_no_order(written):
    periods = {"SPRING": ["LAND", "PLANT"], "SUMMER": ["CROP", "STORE WASTE"], "WINTER": ["STOCK ORDER", "SELL BUY"]}
    rows, columns = ([f" {name} {key}" for key in periods for name in periods[key][k].split()] for k in (0, 1))
    time = "\n".join(["TIME", "PERIODS EXPLICIT", *(f" {key}" for key in periods), "ROWS", *rows, "COLUMNS", *columns])
    core = CORE.replace(" L  LAND\n", "").replace(" G  ORDER\n", " G  ORDER\n L  LAND\n")
    problem = adp.read_smps(*written(core, time + "\nENDATA"))
    assert adp.deterministic_equivalent(problem) == pytest.approx(optimum(INDEPENDENT))


def test_random_cores_are_read_as_highs_reads_them(written, tmp_path):
    kinds = ["", "UP B {} 4", "LO B {} -2", "FX B {} 1", "FR B {}", "MI B {}", "BV B {}", "UI B {} 3", "LI B {} -1"]
    n_solved = 0
    for seed in range(60):
        random = np.random.default_rng(seed)
        lines = ["NAME T", "OBJSENSE", " " + random.choice(["MAX", "MIN"]), "ROWS", " N OBJ"]
        lines += [*(f" {random.choice(list('LGE'))} R{i}" for i in range(5)), "COLUMNS"]
        for j in range(5):
            column = [f" X{j} {row} {random.normal():.3f}" for row in ["OBJ", *(f"R{i}" for i in range(5))]]
            lines += [" M 'MARKER' 'INTORG'", *column, " M 'MARKER' 'INTEND'"] if random.random() < 0.3 else column
        lines += ["RHS", " RHS OBJ 2", *(f" RHS R{i} {random.normal():.3f}" for i in range(5))]
        lines += ["RANGES", *(f" RNG R{i} {random.choice([-9, 9])}" for i in range(5))]
        lines += ["BOUNDS", *(" " + random.choice(kinds).format(f"X{j}") for j in range(5)), "ENDATA"]
        (tmp_path / "core.mps").write_text(core := "\n".join(filter(str.strip, lines)) + "\n")
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("mip_rel_gap", 0.0)
        highs.readModel(str(tmp_path / "core.mps"))
        highs.run()
        highspy.Highs.resetGlobalScheduler(False)
        if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            n_solved += 1
            problem = adp.read_smps(*written(core, "PERIODS\n X0 R0 ONLY\nENDATA", stoch()))
            assert adp.deterministic_equivalent(problem) == pytest.approx(highs.getObjectiveValue(), abs=1e-5)
    assert n_solved > 20


def test_what_the_files_bend_is_noted(written):
    lines = (f" SELL COST -{price} SUMMER 0.333" for price in (1, 2, 3))
    problem = adp.read_smps(*written(CORE.replace(" L  LAND", " N  SPARE\n L  LAND"), stoch=stoch("INDEP", *lines)))
    assert all(word in " ".join(problem.notes) for word in ("SPARE", "0.999", "not in the other one"))
    tree = [(1, {}, [(1 / 3, {"price": price}) for price in (1, 2, 3)])]
    assert adp.deterministic_equivalent(problem) == pytest.approx(optimum(tree))


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (0, "BOUNDS", "QUADOBJ", "line 22: the section QUADOBJ"),
        (0, " UP LIMIT", " SC LIMIT", "line 23: a bound of type 'SC'"),
        (0, "RIGHT     COST", "OTHER     COST", "line 19: a second RHS set"),
        (0, "WASTE     CROP", "WASTE     LAND", "line 13: .* ties a row to a later period's column"),
        (0, "STORE     STOCK", "STORE     CROP ", "line 12: .* already given on line 11"),
        (0, "0.2", "0,2", "line 11: '0,2' is not a number"),
        (0, "ENDATA", "", "without ENDATA"),
        (1, "SELL ", "SOLD ", "line 5: unknown column 'SOLD'"),
        (2, "DISCRETE", "NORMAL", "line 2: INDEP NORMAL is not supported"),
        (2, "INDEP         DISCRETE", "BLOCKS LINTR", "line 2: BLOCKS LINTR"),
        (2, "ENDATA", "CHANCE\nENDATA", "line 7: the section CHANCE"),
        (2, "0.6", "0.5", "line 3: the probabilities of entry PLANT CROP sum to 0.9"),
        (2, "ENDATA", "SCENARIOS\n SC A ROOT 1 SPRING\nENDATA", "line 7: SCENARIOS beside INDEP"),
        (
            2,
            INDEP,
            stoch("SCENARIOS", " SC A ROOT .5 SPRING", " SC B A .5 WINTER", " PLANT CROP 1"),
            "line 4: .* shares",
        ),
    ],
)
def test_the_rest_is_refused_by_name_and_line(written, file, old, new, message):
    texts = [CORE, TIME, INDEP]
    texts[file] = texts[file].replace(old, new)
    with pytest.raises(adp.InputError, match=message):
        adp.read_smps(*written(*texts))


def test_too_many_outcomes_are_refused_before_they_are_built_or_else_sampled(written):
    entries = itertools.product(["SELL", "BUY", "RHS"], ["STOCK", "ORDER", "COST"])
    lines = [f" {column} {row} {value} .01" for column, row in entries for value in range(100)]
    files = written(stoch=stoch("INDEP", *lines))
    with pytest.raises(adp.InputError, match="outcomes in the graph.*max_outcomes"):
        adp.read_smps(*files)
    problem = adp.read_smps(*files, max_outcomes=200)
    # A Latin hypercube of twice the size holds each value twice.
    assert (np.sort(problem.graph.values[-200:], axis=0) == np.arange(100).repeat(2)[:, None]).all()
    assert "sample" in problem.notes[-1]


def test_a_fuzz_ends_in_a_problem_or_an_input_error(written):
    blocks = stoch("BLOCKS", " BL B SUMMER .5", " PLANT CROP -2 STOCK -1", " BL B SUMMER .5", " UP LIMIT STORE 3")
    scenarios = stoch("SCENARIOS", " SC A ROOT .5 SPRING", " WIDTH ORDER 2", " SC B A .5 SUMMER", " RHS COST 1")
    words = [
        *(CORE + TIME + INDEP + blocks + scenarios).split(),
        "1e30",
        "-1e999",
        "nan",
        "0",
        "",
        "'MARKER'",
        "FR",
        "é",
    ]
    random = np.random.default_rng(0)
    n_read = 0
    for _ in range(1500):
        texts = [CORE, TIME, random.choice([INDEP, blocks, scenarios])]
        file = random.integers(3)
        lines = [line.split() for line in texts[file].splitlines()]
        for _ in range(random.integers(1, 3)):
            line, other = random.integers(len(lines), size=2)
            place, kind = random.integers(len(lines[line]) + 1), random.integers(5)
            if kind < 3:
                lines[line] = [*lines[line][:place], random.choice(words), *lines[line][place + (kind > 0) :]]
            elif kind == 3:
                lines.insert(other, lines[line])
            else:
                del lines[line]
        texts[file] = "\n".join(" " + " ".join(line) for line in lines)
        try:
            n_read += adp.read_smps(*written(*texts)).program.n_rows > 0
        except adp.InputError:
            continue
    assert 50 < n_read < 750


def test_each_command_takes_the_files_as_a_case(written, tmp_path):
    def run(*arguments):
        ended = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert ended.exit_code == 0, ended.output
        return ended.stdout

    core, time, first = written()
    first.rename(other := tmp_path / "farm-2.sto")
    (tmp_path / "all.smps").write_text("farm-2.sto\nfarm.cor\nfarm.tim\n")
    for case in (other, f"{core},{time},{other}", tmp_path / "all.smps"):
        assert json.loads(run("train", case, "--json"))["bound"] == pytest.approx(optimum(INDEPENDENT))
    assert "is valid" in run("check", other)
    assert "cuts" in run("compare", other, "--policies", "myopic,cuts", "--paths", 20, "--out", tmp_path / "report")
    run("export", other, tmp_path / "farm.sof.json")
    assert adp.deterministic_equivalent(adp.read_sof(tmp_path / "farm.sof.json")) == pytest.approx(optimum(INDEPENDENT))
    with pytest.raises(adp.InputError, match="cannot tell which stoch file"):
        adp.load_case(core)


@pytest.mark.parametrize(
    "name", ["pltexpa-6-6", "fxm-3-6", "sgpf5y-4", "lands-indep", "stocfor3", "wati-10-16", "sslp_5_25-50"]
)
def test_public_instances_reach_their_optima(data, name):
    instance = pd.read_csv(data / "smps/instances.csv", index_col="name").loc[name]
    policy = adp.train(adp.load_case(data / "smps" / instance["stoch"]), stop=adp.CertifiedGap(1e-5, first_check=10))
    assert policy.training.bound == pytest.approx(instance["optimum"], rel=1e-5)

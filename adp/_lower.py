"""The public names of the lower packages, gathered here because a lazy stub may import only from its own."""

# ruff: noqa: F401
from fitting.additive import Additive
from fitting.family import Samples, ValueFunction
from fitting.grid import Grid
from fitting.planes import Cuts, Planes
from fitting.quadratic import Quadratic
from markov.errors import InputError
from markov.graphs.builders import graph_from_nodes, independent, markov_chain, scenario_tree
from markov.graphs.graph import Graph
from markov.graphs.outcomes import Node, Outcomes
from markov.graphs.paths import Paths
from markov.graphs.products import product
from markov.graphs.risk import AVaR, ChiSquared, Entropic, Expectation, RiskMeasure, Wasserstein, WorstCase
from markov.records.record import Record
from policies.estimate import Estimate
from policies.evaluation.dual_bound import dual_bound
from policies.evaluation.layer import decisions
from policies.evaluation.rollout import Rollout, rollout
from policies.evaluation.simulation import estimate_cost, long_run_cost
from policies.policy import Decision
from policies.problem.diagnosis import StageError
from policies.sddp.stopping import BoundStalling, CertifiedGap, PereiraPinto, Progress, StoppingRule
from policies.stage.program.handle import StageProgram
from policies.stage.solve import Solution, solve
from policies.stage.subproblems.batch import Status
from policies.work.record import ConvergenceWarning, Gap, Training
from policies.work.scaling_check import ScalingWarning

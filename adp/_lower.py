"""The public names of the lower packages, gathered here because a lazy stub may import only from its own."""

# ruff: noqa: F401
from fitting.family import Samples, ValueFunction
from fitting.grid import Grid
from fitting.neural import Neural
from fitting.planes import Cuts, Planes
from fitting.quadratic import Quadratic
from markov.autoregression import Autoregression
from markov.builders import graph_from_nodes, independent, markov_chain, scenario_tree
from markov.chain import InflowChain
from markov.clustering import cluster_paths
from markov.errors import InputError
from markov.forecast import ForecastErrors
from markov.graph import Graph
from markov.outcomes import Node, Outcomes
from markov.paths import Paths
from markov.products import product
from markov.reading.records import read_record
from markov.reading.series import read_series
from markov.record import Record
from markov.states import GivenStates, KMeansStates, PCAStates, SlowIndexStates, WeightedStates
from policies.stage.answers import Status
from policies.stage.program import StageProgram
from policies.stage.solve import Solution, solve

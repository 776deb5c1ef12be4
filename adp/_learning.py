"""The public names that need scikit-learn or Optax, apart from `_lower` since those are slow to import."""

# ruff: noqa: F401
from fitting.neural import Neural
from markov.graphs.clustering import cluster_paths
from markov.records.autoregression import Autoregression
from markov.records.chain import InflowChain
from markov.records.forecast import ForecastErrors
from markov.records.states import GivenStates, KMeansStates, PCAStates, SlowIndexStates, WeightedStates

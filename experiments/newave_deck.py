"""Brazil's system, plant by plant, from the operator's NEWAVE files. They are read with the package inewave.

It keeps the existing real plants, with constant productivity and their incremental inflows, signs included. It leaves
out withdrawals, evaporation, minimum outflows, operating rules, expansion, modif.dat, load blocks and any final value.
"""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval

import adp
from adp import power

try:
    from inewave import newave
except ImportError:
    raise SystemExit("reading the deck needs inewave; install it with `pip install '.[newave]'`") from None

# A plant's head is that of a lake this full, which is the operator's own convention for stored energy.
USUAL_FILL = 0.65
# The deck's files have different dates, and at its own demand water is rarely short. This is an assumption.
DEMAND_FACTOR = 1.3
# The last year of the record has months that are still empty.
LAST_YEAR = 2019


def _name(text: str) -> str:
    return "_".join("".join(letter if letter.isalnum() else " " for letter in text).split())


def _downstream(plants: pd.DataFrame) -> dict[int, int]:
    """The next real plant below each real one. A fictitious plant carries a real one's water into another region."""
    is_real = ~plants["nome_usina"].str.startswith("FICT") & (plants["usina_existente"] == "EX")
    real_at = dict(zip(plants.loc[is_real, "posto"], plants.index[is_real]))
    twins = plants[~is_real].reset_index().set_index("posto")["codigo_usina_jusante"]
    below = {}
    for code, plant in plants[is_real].iterrows():
        onward = plant["codigo_usina_jusante"] or twins.get(plant["posto"], 0)
        while onward and not is_real[onward]:
            onward = real_at.get(plants.at[onward, "posto"]) or plants.at[onward, "codigo_usina_jusante"]
        below[code] = onward
    return below


def _hydro(deck: Path, areas: dict[int, str]) -> tuple[list[power.Hydro], adp.Record]:
    plants = newave.Confhd.read(str(deck / "confhd.dat")).usinas.set_index("codigo_usina")
    register = newave.Hidr.read(str(deck / "hidr.dat")).cadastro
    regions = newave.Ree.read(str(deck / "ree.dat")).rees.set_index("codigo")["submercado"]
    first_year = newave.Dger.read(str(deck / "dger.dat")).ano_inicial_historico
    natural = newave.Vazoes.read(str(deck / "vazoes.dat")).vazoes.iloc[: 12 * (LAST_YEAR + 1 - first_year)]
    below = _downstream(plants)
    names = {code: _name(plants.at[code, "nome_usina"]) for code in below}
    units, flows = [], {}
    for code, onward in below.items():
        plant, entry = plants.loc[code], register.loc[code]
        above = [plants.at[other, "posto"] for other, its_onward in below.items() if its_onward == code]
        incremental = natural[plant["posto"]] - natural[above].sum(axis=1)
        if incremental.any():
            flows[names[code]] = incremental.to_numpy(float)
        useful = entry["volume_maximo"] - entry["volume_minimo"]
        is_reservoir = entry["tipo_regulacao"] == "M" and useful > 0
        volume = entry["volume_minimo"] + USUAL_FILL * useful if is_reservoir else entry["volume_referencia"]
        head = polyval(volume, [entry[f"a{k}_volume_cota"] for k in range(5)]) - entry["canal_fuga_medio"]
        head -= entry["perdas"] * (head / 100 if entry["tipo_perda"] == 1 else 1)
        sets = range(1, entry["numero_conjuntos_maquinas"] + 1)
        flow = sum(entry[f"maquinas_conjunto_{k}"] * entry[f"vazao_nominal_conjunto_{k}"] for k in sets)
        rating = sum(entry[f"maquinas_conjunto_{k}"] * entry[f"potencia_nominal_conjunto_{k}"] for k in sets)
        productivity = max(entry["produtibilidade_especifica"] * head, 0.0)
        # The generators may limit a plant before its turbines do.
        flow = min(flow, rating / productivity) if productivity else flow
        lake = {"storage_hm3": useful, "initial_hm3": useful * (plant["volume_inicial_percentual"] / 100)}
        units.append(
            power.Hydro(
                name=names[code],
                area=areas[regions[plant["ree"]]],
                downstream=names.get(onward),
                inflow=names[code] if names[code] in flows else None,
                turbine_m3s=flow * (1 - entry["teif"] / 100) * (1 - entry["ip"] / 100),
                mw_per_m3s=productivity,
                **(lake if is_reservoir else {}),
            )
        )
    values = np.column_stack(list(flows.values())).reshape(-1, 12, len(flows))
    return units, adp.Record(values, list(flows), first_year=first_year, source="vazoes.dat")


def _thermal(deck: Path, areas: dict[int, str]) -> list[power.Thermal]:
    """The existing plants that have a rating and a cost, at their first year's cost and later years' least output."""
    plants = newave.Conft.read(str(deck / "conft.dat")).usinas.set_index("codigo_usina")
    ratings = newave.Term.read(str(deck / "term.dat")).usinas.groupby("codigo_usina").last()
    costs = newave.Clast.read(str(deck / "clast.dat")).usinas.groupby("codigo_usina")["valor"].first()
    units = []
    for code, plant in plants[plants["usina_existente"].isin(["EX", "EE"])].iterrows():
        if code in ratings.index and costs.get(plant["classe"], 0) > 0:
            rating = ratings.loc[code]
            shares = (
                rating["fator_capacidade_maximo"],
                100 - rating["teif"],
                100 - rating["indisponibilidade_programada"],
            )
            if (capacity := rating["potencia_instalada"] * np.prod(shares) / 100**3) > 0:
                fields = {"capacity_mw": capacity, "min_mw": min(rating["geracao_minima"], capacity)}
                name, area = f"UTE_{_name(plant['nome_usina'])}", areas[plant["submercado"]]
                units.append(power.Thermal(name=name, area=area, cost_per_mwh=costs[plant["classe"]], **fields))
    return units


def _monthly(rows: pd.DataFrame, months: pd.DatetimeIndex) -> np.ndarray:
    """The sum in each month. A month that the deck lacks takes that of a year later."""
    totals = rows.dropna(subset="valor").groupby("data")["valor"].sum().reindex(months)
    return totals.fillna(totals.shift(-12)).fillna(0).to_numpy()


def brazil_plants(deck: Path, **inflow_model: object) -> power.System:
    """The system in the folder `deck`. `inflow_model` holds fields of `power.Inflows`."""
    general = newave.Dger.read(str(deck / "dger.dat"))
    grid = newave.Sistema.read(str(deck / "sistema.dat"))
    start = datetime.date(general.ano_inicio_estudo, general.mes_inicio_estudo, 1)
    rate = general.taxa_de_desconto / 100
    horizon = power.Horizon(start=start, stages=12 * general.num_anos_estudo, step="month", discount_rate_per_year=rate)
    months = pd.date_range(start, periods=horizon.stages, freq="MS")
    markets = grid.custo_deficit.groupby("codigo_submercado").first()
    areas = markets["nome_submercado"].to_dict()

    parts: list[power.Component] = [power.Area(name=name) for name in areas.values()]
    for (first, second), rows in grid.limites_intercambio.groupby(["submercado_de", "submercado_para"]):
        forward, backward = (rows.loc[rows["sentido"] == way, "valor"].mean() for way in (0, 1))
        ends = {"from_area": areas[first], "to_area": areas[second]}
        parts.append(
            power.Line(name="_".join(ends.values()), capacity_mw=forward, reverse_capacity_mw=backward, **ends)
        )
    for code, market in markets[markets["ficticio"] == 0].iterrows():
        tables = grid.mercado_energia, grid.geracao_usinas_nao_simuladas
        load, small_plants = (_monthly(table[table["codigo_submercado"] == code], months) for table in tables)
        net = DEMAND_FACTOR * np.maximum(load - small_plants, 0)
        parts.append(power.Demand(name=f"load_{areas[code]}", area=areas[code], power_mw=net))
        parts.append(power.Deficit(name=f"deficit_{areas[code]}", area=areas[code], cost_per_mwh=market["custo"]))
    hydro, record = _hydro(deck, areas)
    parts += [*_thermal(deck, areas), *hydro, power.Inflows(record=record, **inflow_model)]
    notes = [
        f"Net demand is the deck's times {DEMAND_FACTOR}. The deck's files differ in date, so this is a test case."
    ]
    return power.System(horizon=horizon, components=parts, name="Brazil, plant by plant", currency="BRL", notes=notes)

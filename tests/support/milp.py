"""The per-user MMSE problem as a MILP for HiGHS. It shares only the model with the solver.

Binary x[t, c] gives task t the cluster c, binary y[m, k] puts service k at station m, and
z[t, m] <= min(y[m, k(t)], the x[t, c] with m in c) runs task t at m, for one m at most.
"""

from itertools import combinations

import highspy
import numpy as np
from scipy import sparse

from ucran_model import radio


def uplink_table(problem):
    """Which ranks each cluster has [O, C], and each task's uplink delay in it [T, O]."""
    control, ranked = problem.control, problem.ranked_stations
    ranks = range(ranked.shape[1])
    sizes = range(control.max_cluster_size + 1)
    member = np.array([np.isin(ranks, c) for size in sizes for c in combinations(ranks, size)])
    uplink_s = np.empty((len(ranked), len(member)))
    for option, chosen in enumerate(member):
        serves = np.zeros(problem.channels.link.shape, dtype=bool)
        serves[np.arange(len(ranked))[:, None], ranked[:, chosen]] = True
        sinr = radio.sinr("mmse", problem.channels, problem.users.band, serves, len(ranked))
        delay_s = radio.uplink_s(problem.tasks.bits, sinr, control.bandwidth_hz, control.timeout_s)
        uplink_s[:, option] = np.where((ranked[:, chosen] < 0).any(axis=1), np.inf, delay_s)
    return member, uplink_s


def highs_model(problem):
    """A silent, single-threaded HiGHS whose objective is the model's, ready to `run`."""
    control, services, fleet = problem.control, problem.services, problem.stations
    count, stations, weight = *problem.heard.shape, control.v / problem.task_count
    member, uplink_s = uplink_table(problem)
    x_task, x_option = np.nonzero(np.isfinite(uplink_s))
    x, rank = np.nonzero(member[x_option])
    task, station = x_task[x], problem.ranked_stations[x_task[x], rank]
    links, link = np.unique(task * stations + station, return_inverse=True)
    z_task, z_station = np.divmod(links, stations)
    site_key = z_station * len(services.ids) + problem.tasks.service[z_task]
    sites, site = np.unique(site_key, return_inverse=True)
    y_station, y_service = np.divmod(sites, len(services.ids))
    nx, nz, ny = len(x_task), len(links), len(sites)
    free = problem.instant[y_station]

    def ones(rows, columns, shape, values=1.0):
        return sparse.coo_array((values * np.ones(len(rows)), (rows, columns)), shape=shape)

    def used(need):
        return ones(y_station, np.arange(ny), (stations, ny), free * need[y_service] / 1e9)

    cell, each_z = problem.band_index[task] * stations + station, sparse.eye_array(nz)
    constraints = [  # blocks for x, z and y, and the upper limit
        (ones(x_task, np.arange(nx), (count, nx)), None, None, np.ones(count)),
        (ones(cell, x, (problem.room.size, nx)), None, None, problem.room.ravel()),
        (None, ones(z_task, np.arange(nz), (count, nz)), None, np.ones(count)),
        (-ones(link, x, (nz, nx)), each_z, None, np.zeros(nz)),
        (None, each_z, -ones(np.arange(nz), site, (nz, ny)), np.zeros(nz)),
        (None, None, used(services.size_bits), fleet.storage_bits / 1e9),
        (None, None, used(services.cpu_hz), fleet.cpu_hz / 1e9),
    ]
    matrix = sparse.block_array([row[:3] for row in constraints], format="csc")
    model = highspy.HighsLp()
    model.num_row_, model.num_col_ = matrix.shape
    model.a_matrix_.start_, model.a_matrix_.index_ = matrix.indptr, matrix.indices
    model.a_matrix_.value_ = matrix.data
    model.row_upper_ = np.concatenate([row[3] for row in constraints])
    model.row_lower_ = np.where(np.arange(matrix.shape[0]) < count, 1.0, -np.inf)
    model.col_cost_ = np.concatenate(
        [
            weight * uplink_s[x_task, x_option],
            -weight * problem.saving_s[z_task],
            problem.queue * services.cost[y_service] * free,
        ]
    )
    model.col_lower_ = np.zeros(nx + nz + ny)
    model.col_upper_ = np.append(np.ones(nx + nz), free | problem.ready[y_station, y_service])
    whole, real = highspy.HighsVarType.kInteger, highspy.HighsVarType.kContinuous
    model.integrality_ = [whole] * nx + [real] * nz + [whole] * ny
    kept_cost = problem.kept.sum(axis=0) @ services.cost
    model.offset_ = problem.queue * (kept_cost - control.budget) + weight * problem.cloud_s.sum()
    # A process has one pool of threads, and HiGHS refuses to run if it was made at another size.
    highspy.Highs.resetGlobalScheduler(True)
    highs = highspy.Highs()
    for option, value in {"output_flag": False, "threads": 1, "mip_rel_gap": 1e-9}.items():
        highs.setOptionValue(option, value)
    highs.passModel(model)
    return highs


def highs_optimum(problem):
    highs = highs_model(problem)
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getInfo().objective_function_value

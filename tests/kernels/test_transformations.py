"""A batch gives what its streams give alone, under every transformation."""

import multiprocessing
import os

import pytest

import transformations as under
from cases import CASES
from marks import slow_but_for

EVERY = [
    under.on_one_device,
    under.on_an_explicit_mesh,
    under.under_shard_map,
    under.on_an_automatic_mesh,
    under.exported,
]
WITH_CUDA_KERNELS = ["og", "og in steps", "isotonic", "grenander"]
WITH_CUDA_KERNELS += ["fixed share", "sleeping", "recursion", "spline", "many experts"]


def runner(kernels):
    with multiprocessing.get_context("spawn").Pool(1, under.start, (kernels,)) as pool:
        yield lambda check, *arguments: pool.apply_async(check, arguments).get(timeout=600)


@pytest.fixture(scope="module")
def run():
    yield from runner(os.environ.get("JAXMONO_KERNELS", ""))


@pytest.fixture(scope="module")
def run_in_cuda():
    yield from runner("cuda")


@pytest.mark.parametrize("check", EVERY)
@pytest.mark.parametrize("name", slow_but_for(["og", "test"], CASES))
def test_a_batch_is_its_streams(name, check, run):
    if check is under.exported:
        pytest.importorskip("flatbuffers")  # with which JAX serialises an exported program
    run(check, name)


@pytest.mark.parametrize("name", ["og", "isotonic", "grenander", "test"])
@pytest.mark.slow
def test_sharded_input_outside_jit(name, run):
    run(under.outside_jit, name)


@pytest.mark.parametrize("name", ["og", "recursion"])
@pytest.mark.slow
def test_a_sweep_and_a_batch_on_different_axes(name, run):
    run(under.settings_by_streams, name)


@pytest.mark.parametrize("name", WITH_CUDA_KERNELS)
@pytest.mark.slow
def test_the_cuda_kernels_under_each_transformation(name, run_in_cuda):
    run_in_cuda(under.in_cuda, name)
    if name in ("og", "recursion"):
        run_in_cuda(under.settings_by_streams, name)


@pytest.mark.slow
def test_a_study_on_a_mesh_of_any_shape_or_inside_one(run):
    run(under.studies_on_meshes)


def test_traffic_does_not_grow_with_the_chunk(run):
    run(under.traffic_of_a_chunk)


def test_a_monitor_keeps_to_the_cpu(run):
    run(under.monitor_beside_other_devices)


@pytest.mark.slow
def test_checks_do_not_copy_a_large_batch_to_the_host(run):
    run(under.checks_where_the_data_lie)

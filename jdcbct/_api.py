"""The public names, which `jdcbct` hands out."""

import jdcbct.baselines as baselines
import jdcbct.metrics as metrics
import jdcbct.simulate as simulate
from jdcbct._util.batches import Batches
from jdcbct._util.errors import DataWarning, InputError, NoGradientError
from jdcbct._util.nodes import expand, shrink
from jdcbct._version import __version__
from jdcbct.data.beam import Beam, Heel, Screen
from jdcbct.data.doubts import Doubt
from jdcbct.data.panel_effect import PanelEffect
from jdcbct.data.planning_ct import PlanningCt, Registration
from jdcbct.data.result import History, Result, Status
from jdcbct.data.scan import AntiScatterGrid, FlatFields, Panel, Scan, ScanLabel
from jdcbct.data.scanner import CommissionedScanner, Commissioning
from jdcbct.forward import expected_counts
from jdcbct.forward.primary import primary
from jdcbct.geometry.grid import Grid
from jdcbct.geometry.views import Geometry
from jdcbct.io.ct.reading import read_ct
from jdcbct.io.native.beam_file import read_beam, write_beam
from jdcbct.io.native.result_file import read_result, write_result
from jdcbct.io.native.scan_file import read_scan, write_scan
from jdcbct.io.native.scanner_file import read_scanner, write_scanner
from jdcbct.io.native.truth_file import read_truth
from jdcbct.jobs.commission import commission
from jdcbct.jobs.commission.calibration import Calibration, calibrate
from jdcbct.jobs.convert import convert
from jdcbct.jobs.course import reconstruct_course
from jdcbct.jobs.export.job import export
from jdcbct.jobs.qa import PhantomCheck, Reading, check_phantom
from jdcbct.jobs.reconstruct import METHODS, make_method, prepare, reconstruct
from jdcbct.metrics import score
from jdcbct.physics.bowtie import infer_bowtie
from jdcbct.physics.curve import Curve, curve_of, material_curve, polyquant_curve, tissue_curve
from jdcbct.physics.materials import Material, material, mixture
from jdcbct.physics.model import Model
from jdcbct.physics.panel_effects import Background, Glare, GlareTail, Lag, PixelGain
from jdcbct.physics.source import Filter, Lines, Source
from jdcbct.physics.spectrum import detector_response, tube_spectrum
from jdcbct.physics.stopping import stopping_power_ratio
from jdcbct.physics.tabulate import build_model
from jdcbct.preprocess.axis import find_alignment
from jdcbct.preprocess.scanner_match import with_scanner
from jdcbct.projection.coverage import default_grid
from jdcbct.projection.fdk import fdk
from jdcbct.projection.projector import backproject, project
from jdcbct.report import write_commissioning_report, write_report
from jdcbct.report.qa_page import write_qa_report
from jdcbct.report.qa_table import write_qa_table
from jdcbct.scatter.kernel import Kernel, fit_kernel, multiple_scatter
from jdcbct.scatter.monte_carlo import Tally, monte_carlo
from jdcbct.scatter.reference import single_scatter_sum
from jdcbct.scatter.single import single_scatter
from jdcbct.simulate import phantom, simulate_scan
from jdcbct.solver.estimates.drift import DriftFit
from jdcbct.solver.estimates.hybrid import HybridScatter, KernelFit, MultipleScatterFit
from jdcbct.solver.estimates.network_fit import NetworkFit
from jdcbct.solver.loop import Solution, solve
from jdcbct.solver.method import Method
from jdcbct.solver.parts import ImageUpdate, Prior, ScatterEstimate
from jdcbct.solver.priors.huber import HuberPrior
from jdcbct.solver.problem import Problem
from jdcbct.solver.schedule import Schedule
from jdcbct.solver.state import State
from jdcbct.solver.subsets import Subset
from jdcbct.solver.sweep import Comparison, sweep
from jdcbct.solver.updates.paper_sart import PaperSart
from jdcbct.solver.updates.sart import WeightedSart

__all__ = [
    "METHODS",
    "AntiScatterGrid",
    "Background",
    "Batches",
    "Beam",
    "Calibration",
    "CommissionedScanner",
    "Commissioning",
    "Comparison",
    "Curve",
    "DataWarning",
    "Doubt",
    "DriftFit",
    "Filter",
    "FlatFields",
    "Geometry",
    "Glare",
    "GlareTail",
    "Grid",
    "Heel",
    "History",
    "HuberPrior",
    "HybridScatter",
    "ImageUpdate",
    "InputError",
    "Kernel",
    "KernelFit",
    "Lag",
    "Lines",
    "Material",
    "Method",
    "Model",
    "MultipleScatterFit",
    "NetworkFit",
    "NoGradientError",
    "Panel",
    "PanelEffect",
    "PaperSart",
    "PhantomCheck",
    "PixelGain",
    "PlanningCt",
    "Prior",
    "Problem",
    "Reading",
    "Registration",
    "Result",
    "Scan",
    "ScanLabel",
    "ScatterEstimate",
    "Schedule",
    "Screen",
    "Solution",
    "Source",
    "State",
    "Status",
    "Subset",
    "Tally",
    "WeightedSart",
    "__version__",
    "backproject",
    "baselines",
    "build_model",
    "calibrate",
    "check_phantom",
    "commission",
    "convert",
    "curve_of",
    "default_grid",
    "detector_response",
    "expand",
    "expected_counts",
    "export",
    "fdk",
    "find_alignment",
    "fit_kernel",
    "infer_bowtie",
    "make_method",
    "material",
    "material_curve",
    "metrics",
    "mixture",
    "monte_carlo",
    "multiple_scatter",
    "phantom",
    "polyquant_curve",
    "prepare",
    "primary",
    "project",
    "read_beam",
    "read_ct",
    "read_result",
    "read_scan",
    "read_scanner",
    "read_truth",
    "reconstruct",
    "reconstruct_course",
    "score",
    "shrink",
    "simulate",
    "simulate_scan",
    "single_scatter",
    "single_scatter_sum",
    "solve",
    "stopping_power_ratio",
    "sweep",
    "tissue_curve",
    "tube_spectrum",
    "with_scanner",
    "write_beam",
    "write_commissioning_report",
    "write_qa_report",
    "write_qa_table",
    "write_report",
    "write_result",
    "write_scan",
    "write_scanner",
]

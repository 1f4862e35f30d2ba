"""The one program of ANTs for which Nipype has no interface. Importing Nipype is slow."""

from nipype.interfaces.ants.base import ANTSCommand, ANTSCommandInputSpec
from nipype.interfaces.base import traits


class MotionCorrInputSpec(ANTSCommandInputSpec):
    metric = traits.Str(argstr="--metric %s", mandatory=True)
    transform = traits.Str(argstr="--transform %s", mandatory=True)
    iterations = traits.List(traits.Int, argstr="--iterations %s", sep="x", mandatory=True)
    sigmas = traits.List(traits.Int, argstr="--smoothingSigmas %s", sep="x", mandatory=True)
    shrink_factors = traits.List(traits.Int, argstr="--shrinkFactors %s", sep="x", mandatory=True)
    fixed_reference = traits.Bool(argstr="--useFixedReferenceImage %d")
    estimate_scales = traits.Bool(argstr="--useScalesEstimator %d")
    match_histograms = traits.Bool(argstr="--use-histogram-matching %d")
    random_seed = traits.Int(argstr="--random-seed %d")
    prefix = traits.Str(argstr="--output %s", mandatory=True)


class MotionCorr(ANTSCommand):
    _cmd = "antsMotionCorr --dimensionality 3"
    input_spec = MotionCorrInputSpec

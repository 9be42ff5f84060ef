!> The kernels whose order of operations matters, compiled for any CPU.
module srrfit_strict_baseline
   use srrfit_base, only: dp, i8, eps, lanes, pi, nan, infinity
   ! allow(use-all)
   use srrfit_operations
   use srrfit_special, only: erfcx_slope, digamma, lambert_w, bessel_i, sinc, sinc_slope
   implicit none
   private
   public :: refine_block, refine_rows, execute, fill_register, add_lanes, solve_lanes
   public :: begin_shifts, step_shifts, end_shifts
contains
   include "compensated.inc"
   include "operations.inc"
   include "voigt.inc"
   include "lanes.inc"
   include "shifts.inc"
end module srrfit_strict_baseline

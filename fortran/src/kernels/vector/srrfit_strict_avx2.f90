!> The kernels whose order of operations matters, compiled for AVX2.
module srrfit_strict_avx2
   use srrfit_base, only: dp, i8, pi, nan, infinity
   ! allow(use-all)
   use srrfit_operations
   use srrfit_special, only: erfcx_slope, digamma, lambert_w, bessel_i, sinc, sinc_slope
   implicit none
   private
   public :: refine_block, refine_rows, execute, fill_register
contains
   include "compensated.inc"
   include "operations.inc"
   include "voigt.inc"
end module srrfit_strict_avx2

!> The kernels whose order of operations matters, compiled for AVX2.
module srrfit_strict_avx2
   use srrfit_base, only: dp, i8, nan
   ! allow(use-all)
   use srrfit_operations
   implicit none
   private
   public :: refine_block, execute, fill_register
contains
   include "compensated.inc"
   include "operations.inc"
end module srrfit_strict_avx2

!> The kernels that may be reassociated, compiled for AVX2.
module srrfit_fast_avx2
   use srrfit_base, only: dp, i8, infinity, nan
   use srrfit_cpu, only: prefetch
   implicit none
   private
   public :: fold, weigh, subtract, load, multiply, invert, gram
   integer, parameter :: tile_columns = 3  ! so that 12 sums fit in the 16 registers
contains
   include "fold.inc"
   include "matrix.inc"
end module srrfit_fast_avx2

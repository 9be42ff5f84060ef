!> Asks for more memory than test_memory.py allows.
program too_large
   use, intrinsic :: iso_fortran_env, only: dp => real64
   use srrfit, only: accumulator, fit_linear, fit_result, fit_status, fit_out_of_memory
   implicit none
   real(dp), allocatable :: design(:, :)
   type(accumulator) :: rows
   type(fit_status) :: status
   type(fit_result) :: fit

   allocate (design(6000, 6000), source=1.0_dp)
   call rows%add(design(1, :), 1.0_dp, status=status)
   call fit_linear(design, design(:, 1), fit)
   print *, status%code == fit_out_of_memory, fit%status%code == fit_out_of_memory
end program too_large

!> Results and faults, in the form that callers of Le Roy's routines expect.
module srrfit_legacy_outputs
   use, intrinsic :: iso_fortran_env, only: output_unit
   use srrfit_base, only: dp, i8, nan, integer_text
   use srrfit_distributions, only: student_factor
   use srrfit_solution, only: solution, role_free, role_fixed, role_tied
   implicit none
   private
   public :: say, give_errors, give_up

   real(dp), parameter, public :: confidence = 0.95_dp  !< of PU

contains

   !> Print a line in the routine's name.
   subroutine say(routine, message)
      character(len=*), intent(in) :: routine, message
      integer :: io
      write (output_unit, "(' *** ', a, ': ', a)", iostat=io) routine, trim(message)
   end subroutine say

   !> Name the fault, and make the outputs NaN as far as the caller's dimensions allow.
   subroutine give_up(routine, message, m, leading, pu, ps, cm, dse)
      character(len=*), intent(in) :: routine, message
      integer, intent(in) :: m, leading
      real(dp), intent(inout) :: pu(m), ps(m), cm(leading, m), dse

      call say(routine, message)
      dse = nan
      pu(:min(m, leading)) = nan
      ps(:min(m, leading)) = nan
      cm(:min(m, leading), :min(m, leading)) = nan
   end subroutine give_up

   !> PU, PS and CM for this DSE, from a solution that took sigma as absolute.
   subroutine give_errors(routine, fit, dse, m, leading, pu, ps, cm)
      character(len=*), intent(in) :: routine
      type(solution), intent(in) :: fit
      real(dp), intent(in) :: dse
      integer, intent(in) :: m, leading
      real(dp), intent(inout) :: pu(m), ps(m), cm(leading, m)
      integer(i8) :: first_open
      integer :: j

      pu = 0
      if (fit%dof > 0) pu = student_factor(confidence, fit%dof)*dse*fit%stderr
      ps = dse*fit%sensitivity
      call fit%find_correlation(cm(:m, :))
      first_open = 0
      do j = m, 1, -1
         if (fit%roles(j) == role_free) cycle
         pu(j) = merge(0.0_dp, nan, fit%roles(j) == role_fixed .or. fit%roles(j) == role_tied)
         ps(j) = pu(j)
         cm(j, :) = pu(j)
         cm(:m, j) = pu(j)
         cm(j, j) = pu(j) + 1
         if (pu(j) /= 0) first_open = j
      end do
      if (first_open > 0) then
         call say(routine, "the problem is singular: the data do not determine parameter " &
                  //trim(integer_text(first_open))//" or any other whose PU is NaN")
      end if
   end subroutine give_errors

end module srrfit_legacy_outputs

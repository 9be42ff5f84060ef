!> What LLSQF and LLSQFVL share.
module srrfit_legacy_linear
   use srrfit_base, only: dp, i8, nan, norm
   use srrfit_factor, only: triangular_factor
   use srrfit_flags, only: callers_flags
   use srrfit_legacy_outputs, only: give_errors, give_up
   use srrfit_linear, only: add_linear_rows, solve_linear
   use srrfit_memory, only: has_room, triangles_to_solve
   use srrfit_noise, only: noise
   use srrfit_options, only: fit_status, check_data, refuse_if
   use srrfit_part, only: part
   use srrfit_solution, only: solution, error_model, role_free
   use srrfit_source, only: row_source
   use srrfit_status, only: no_memory_text
   implicit none
   private
   public :: fit_legacy_linear, row_callback_source

   type, extends(row_source) :: row_callback_source
      procedure(design_row), pointer, nopass :: dyidpj => null()
      integer :: n_data = 0, n_parameters = 0
   contains
      procedure :: fill
   end type row_callback_source

   abstract interface
      subroutine design_row(i, ndata, nparm, pd)
         import :: dp
         implicit none
         integer, intent(in) :: i, ndata, nparm
         real(dp), intent(inout) :: pd(nparm)
      end subroutine design_row
   end interface
   public :: design_row

contains

   !> Fit these rows, and fill the caller's arrays as the routine that is named would.
   recursive subroutine fit_legacy_linear(routine, rows, ndata, nparm, mxdata, mxparm, yo, yu, yd, &
                                          pv, pu, ps, cm, dse)
      character(len=*), intent(in) :: routine
      class(row_source), intent(inout), target :: rows
      integer, intent(in) :: ndata, nparm, mxdata, mxparm
      real(dp), intent(in), target :: yo(ndata), yu(ndata)
      real(dp), intent(inout), target :: yd(ndata)
      real(dp), intent(inout) :: pv(nparm), pu(nparm), ps(nparm), cm(mxparm, nparm), dse
      real(dp), allocatable, target :: observed(:)
      type(triangular_factor) :: factor
      type(part) :: data
      type(fit_status) :: status
      type(solution) :: fit
      type(callers_flags) :: flags

      call flags%hold()
      call refuse_if(ndata < 1, "NDATA is not positive", status)
      call refuse_if(ndata > mxdata, "NDATA exceeds MXDATA", status)
      call refuse_if(nparm > max(0, mxparm), "NPARM exceeds MXPARM", status)
      call refuse_if(nparm > ndata, "NPARM exceeds NDATA: there are fewer data than parameters", &
                     status)
      if (status%ok()) then
         call refuse_if(.not. has_room(nparm, triangles_to_solve, int(ndata, i8), 1), &
                        no_memory_text, &
                        status)
      end if
      if (status%ok() .and. nparm <= 0) then
         call check_data(yo, yu, status)
         yd = yo
         dse = norm(yo/yu)/sqrt(real(ndata, dp))
         if (status%ok()) return
      else if (status%ok()) then
         data = part(yo, noise(yu), yd)
         data%source => rows
         if (associated(data%y, data%residuals)) then  ! some callers pass one array as YO and YD
            observed = yo
            data%y => observed
         end if
         call add_linear_rows(factor, nparm, data, rereadable=rows%thread_safe)
         if (.not. factor%is_sound()) call check_data(yo, yu, status)
         call refuse_if(.not. factor%is_sound(), "a partial derivative is not finite", status)
      end if
      if (.not. status%ok()) then
         call give_up(routine, status%message, nparm, mxparm, pu, ps, cm, dse)
         pv(:min(nparm, mxparm)) = nan
         yd(:min(ndata, mxdata)) = nan
         return
      end if
      call solve_linear(factor, spread(0.0_dp, 1, nparm), spread(.false., 1, nparm), &
                        error_model(absolute_sigma=.true.), fit, [data])
      dse = merge(fit%dse, 0.0_dp, fit%dof > 0)
      pv = merge(fit%values, nan, fit%roles == role_free)
      call give_errors(routine, fit, dse, nparm, mxparm, pu, ps, cm)
   end subroutine fit_legacy_linear

   !> The scratch space is DYIDPJ's PD, which keeps its contents from one call to the next.
   recursive subroutine fill(self, first, weights, values, scratch, fresh, block)
      class(row_callback_source), intent(in) :: self
      integer(i8), intent(in) :: first
      real(dp), intent(in), contiguous :: weights(:)
      real(dp), intent(out), contiguous :: values(:)
      real(dp), intent(inout), contiguous :: scratch(:)
      logical, intent(in) :: fresh
      real(dp), intent(inout), contiguous, optional :: block(:, :)
      integer :: k

      if (fresh) scratch = 0
      do k = 1, size(values)
         call self%dyidpj(int(first) + k - 1, self%n_data, self%n_parameters, scratch)
         values(k) = dot_product(scratch(:self%n_parameters), self%point)
         if (present(block)) block(k, :size(self%columns)) = weights(k)*scratch(self%columns)
      end do
   end subroutine fill

end module srrfit_legacy_linear

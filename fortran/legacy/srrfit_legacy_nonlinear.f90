!> NLLSSRR, for any of its callers' conventions for DYIDPJ.
module srrfit_legacy_nonlinear
   use, intrinsic :: iso_fortran_env, only: output_unit
   use srrfit_base, only: dp, i8, nan, infinity, noise_margin, copy, is_finite, integer_text, &
                          norm
   use srrfit_convergence, only: scatter
   use srrfit_distributions, only: student_factor
   use srrfit_drivers, only: evaluator
   use srrfit_fit, only: fit_task
   use srrfit_flags, only: callers_flags
   use srrfit_legacy_outputs, only: say, give_errors, give_up, confidence
   use srrfit_minimiser, only: minimiser
   use srrfit_models, only: row_model, answer_from_model
   use srrfit_noise, only: noise
   use srrfit_options, only: fit_status, add_ties, check_data, refuse_if
   use srrfit_part, only: part, standardise
   use srrfit_results, only: status_of
   use srrfit_robust, only: weighting, robust_none, robust_watson
   use srrfit_rounding, only: rounding_task
   use srrfit_settings, only: solver_settings, nllssrr_policy, from_rows
   use srrfit_solution, only: solution, error_model, sensitivity_share
   use srrfit_srr, only: rounding_rule
   use srrfit_status, only: converged, out_of_cycles, bad_start, out_of_memory
   implicit none
   private
   public :: legacy_caller, fit_legacy_nonlinear

   integer, parameter :: watches_parameters = 2  !< the LPRINT from which every sweep prints them

   !> The lowest point of all the sweeps.
   type :: lowest_point
      real(dp) :: loss = infinity
      real(dp), allocatable :: values(:)
   end type lowest_point

   !> All that any DYIDPJ is given. YO, PV and PS are the caller's own arrays, which some callers
   !> also reach through COMMON.
   type, abstract, extends(row_model) :: legacy_caller
      integer :: ndata = 0, nptot = 0
      integer, allocatable :: ifxp(:)
      logical, allocatable :: held(:)  !< by the caller, whose DYIDPJ may set such a value itself
      real(dp), pointer, contiguous :: yo(:) => null(), pv(:) => null(), ps(:) => null()
      real(dp), allocatable :: pd(:)
      real(dp) :: rmsr = 0
   contains
      procedure :: with_gradient
   end type legacy_caller

contains

   !> DYIDPJ always leaves its derivatives in PD.
   recursive subroutine with_gradient(self, i, p, y, dydp)
      class(legacy_caller), intent(inout) :: self
      integer, intent(in) :: i
      real(dp), intent(in) :: p(:)
      real(dp), intent(out) :: y, dydp(:)

      y = self%value(i, p)
      call copy(self%nptot, self%pd, dydp)
   end subroutine with_gradient

   !> With ties, IFXP(j) = k > 1 ties j to k; without, any positive flag holds j.
   recursive subroutine fit_legacy_nonlinear(caller, convention, ties, ndata, nptot, npmax, &
       cycmax, iround, &
                                             robust, lprint, ifxp, yo, yu, yd, pv, pu, ps, cm, &
                                             tstps, tstpu, dse)
      class(legacy_caller), intent(out) :: caller
      character(len=*), intent(in) :: convention  !< the library's name, and its DYIDPJ
      logical, intent(in) :: ties
      integer, intent(in) :: ndata, nptot, npmax, cycmax, iround, robust, lprint, ifxp(nptot)
      real(dp), intent(inout), target :: yo(ndata), yu(ndata), yd(ndata), pv(nptot), ps(nptot)
      real(dp), intent(inout) :: pu(nptot), cm(npmax, nptot), tstps, tstpu, dse
      type(fit_task) :: task
      type(fit_status) :: status
      type(solution) :: fit
      type(lowest_point) :: lowest
      type(callers_flags) :: flags

      call flags%hold()
      call refuse_if(ndata < 1, "NDATA is not positive", status)
      call refuse_if(nptot > max(0, npmax), "NPTOT exceeds NPMAX", status)
      if (status%ok()) then
         call check_data(yo, yu, status)
         call task%constraints%release_all(max(0, nptot))
         task%constraints%fixed = ifxp == 1 .or. ifxp > 1 .and. .not. ties
         if (ties) call add_ties(task, merge(ifxp, 0, ifxp > 1), status)
      end if
      if (status%ok() .and. nptot <= 0) then
         yd = yo
         dse = norm2(yo/yu)/sqrt(real(ndata, dp))
         return
      else if (status%ok()) then
         caller%ndata = ndata
         caller%nptot = nptot
         caller%yo => yo
         caller%pv => pv
         caller%ps => ps
         allocate (caller%ifxp(npmax), source=0)
         allocate (caller%pd(npmax), source=0.0_dp)
         caller%ifxp(:nptot) = ifxp
         caller%held = task%constraints%fixed
         ps = 0
         task%parts = [part(yo, noise(yu), yd)]
         task%weighted = .true.
         task%errors = error_model(absolute_sigma=.true.)  ! give_errors applies the DSE
         task%settings = solver_settings(max_cycles=max(1, cycmax), supply=from_rows, &
                                         policy=nllssrr_policy)
         call task%look_for_zeros()
         call converge(task, caller, robust, lprint, lowest)
         if (task%status == bad_start) call name_bad_start(yd, status)
         if (task%status > bad_start) status = status_of(task)
      end if
      if (.not. status%ok()) then
         call give_up("NLLSSRR", status%message, nptot, npmax, pu, ps, cm, dse)
         if (task%status == bad_start) then
            call say("NLLSSRR", "this is "//convention// &
                     "; if yours has other arguments, link the library that suits it")
         end if
         yd = nan
         tstps = nan
         tstpu = nan
         return
      end if

      call report_failure(task)
      if (is_plainly_lower(lowest, task)) call return_to(lowest, task, caller)
      fit = task%result
      dse = merge(fit%dse, 0.0_dp, fit%dof > 0)
      call measure_last_step(task, fit, dse, tstps, tstpu)
      if (iround /= 0 .and. size(task%free) > 0) then
         call round_sequentially(task, caller, iround, fit)
         dse = merge(fit%dse, 0.0_dp, fit%dof > 0)
      end if
      where (.not. caller%held) pv = fit%values
      yd = -yd
      call give_errors("NLLSSRR", fit, dse, nptot, npmax, pu, ps, cm)
      if (lprint /= 0) call print_parameters(pv, pu, ps, dse)
   end subroutine fit_legacy_nonlinear

   !> With ROBUST = 1 the first step is a plain one, and the robust fit begins where it ends.
   recursive subroutine converge(task, caller, robust, lprint, lowest)
      type(fit_task), intent(inout) :: task
      class(legacy_caller), intent(inout) :: caller
      integer, intent(in) :: robust, lprint
      type(lowest_point), intent(out) :: lowest

      task%robust%scheme = merge(robust_watson, robust_none, robust > 1)
      call task%start((caller%pv))
      if (robust == 1 .and. any(task%constraints%free()) .and. .not. task%done) then
         call sweep_and_note()
         if (task%status == bad_start) return
         task%robust%scheme = robust_watson
         task%parts(1)%noise%robust = task%robust
         if (task%done) call task%start((task%point))
      end if
      do while (.not. task%done)
         call sweep_and_note()
      end do

   contains

      !> The loss is that of the final weights, whichever this sweep had.
      recursive subroutine sweep_and_note()
         type(weighting) :: weights
         real(dp) :: values(size(task%point)), loss
         real(dp), allocatable :: z(:)
         integer(i8) :: n

         values = task%point
         call sweep_once(task, caller, lprint)
         call standardise(task%parts, z, n)
         weights = weighting(merge(robust_watson, robust_none, robust > 0))
         loss = norm(weights%root_loss(z(:n)))
         if (loss < lowest%loss) lowest = lowest_point(loss, values)
      end subroutine sweep_and_note

   end subroutine converge

   !> Steps may go slightly uphill, and the last one is taken on trust, so a fit can end above a
   !> point that it has seen. A small rise is kept: with inexact derivatives the original, too,
   !> converges to a point just above the minimum.
   logical function is_plainly_lower(lowest, task)
      type(lowest_point), intent(in) :: lowest
      type(fit_task), intent(in) :: task
      real(dp), parameter :: most_rise = 0.01_dp  ! of chi2; and never more than one s^2

      is_plainly_lower = allocated(lowest%values) .and. size(task%free) > 0
      if (.not. is_plainly_lower) return
      is_plainly_lower = task%solver%loss > noise_margin*task%solver%here%noise + lowest%loss* &
                         sqrt(1 + min(most_rise, 1/real(max(1_i8, task%result%dof), dp)))
      ! A caller who allows few cycles and calls again would get nowhere if given back the start.
      if (task%status == out_of_cycles .and. &
         all(lowest%values(task%free) == task%solver%start)) then
         is_plainly_lower = .false.
      end if
   end function is_plainly_lower

   !> Take the results from there, unless its derivatives are not finite.
   recursive subroutine return_to(lowest, task, caller)
      type(lowest_point), intent(in) :: lowest
      type(fit_task), intent(inout) :: task
      class(legacy_caller), intent(inout) :: caller
      real(dp) :: last(size(task%point))

      last = task%point
      call sweep_at(lowest%values, task, caller)
      if (task%solver%status == bad_start) call sweep_at(last, task, caller)
   end subroutine return_to

   !> One sweep, which gives the task the residuals and the errors at these values.
   recursive subroutine sweep_at(values, task, caller)
      real(dp), intent(in) :: values(:)
      type(fit_task), intent(inout) :: task
      class(legacy_caller), intent(inout) :: caller
      real(dp), parameter :: no_step = 1e100_dp  ! standard errors

      task%done = .false.
      task%settings%refit_tolerance = no_step
      call task%minimise(values, (task%free))
      call sweep_once(task, caller, 0)
      task%settings%refit_tolerance = 0
   end subroutine sweep_at

   !> A sweep, after which DYIDPJ's PS and RMSR are renewed.
   recursive subroutine sweep_once(task, caller, lprint)
      class(minimiser), intent(inout) :: task
      class(legacy_caller), intent(inout) :: caller
      integer, intent(in) :: lprint
      type(evaluator) :: requests
      real(dp), allocatable :: before(:)
      integer :: io, j

      if (lprint >= watches_parameters) before = caller%pv
      where (caller%ifxp(:caller%nptot) <= 0) caller%ifxp(:caller%nptot) = 1
      caller%ifxp(task%free) = 0
      call answer_from_model(task, caller, requests)
      if (.not. allocated(task%solver%here)) return
      associate (here => task%solver%here, root_n => sqrt(real(caller%ndata, dp)))
         caller%rmsr = here%misfit/root_n
         caller%ps(task%free) = sensitivity_share/size(task%free)*scatter(here)*root_n/here%norms
         where (.not. is_finite(caller%ps)) caller%ps = 0
         if (lprint /= 0) then
            write (output_unit, &
                   "(' NLLSSRR sweep', i4, ':  DSE =', es15.7, '  step/stderr =', es9.1)", &
                   iostat=io) task%sweeps, scatter(here), here%stride/scatter(here)
         end if
      end associate
      if (allocated(before)) then
         write (output_unit, "('   PV(', i4, ') =', es22.14, '  change =', es10.2)", iostat=io) &
            (j, caller%pv(j), caller%pv(j) - before(j), j=1, size(before))
      end if
      if (lprint /= 0) flush (output_unit, iostat=io)
   end subroutine sweep_once

   !> As in the original, the last sweep frees every parameter again, and gives the errors at the
   !> rounded values.
   recursive subroutine round_sequentially(task, caller, iround, fit)
      type(fit_task), intent(inout) :: task
      class(legacy_caller), intent(inout) :: caller
      integer, intent(in) :: iround
      type(solution), intent(inout) :: fit
      type(rounding_task) :: rounding

      rounding%constraints = task%constraints
      rounding%settings = task%settings
      rounding%robust = task%robust
      rounding%parts = task%parts
      call rounding%look_for_zeros()
      rounding%rounder%rule = rounding_rule(iround < 0, min(17, abs(iround)), .true.)
      call rounding%start_rounding(fit, task%linear_factor)
      if (rounding%status == out_of_memory) then
         call say("NLLSSRR", "there is not enough memory to round, so nothing is rounded")
         return
      end if
      do while (size(rounding%free) > 0 .and. .not. rounding%done)
         call sweep_once(rounding, caller, 0)
      end do
      if (rounding%status /= bad_start) call sweep_at(rounding%point, task, caller)
      if (rounding%status == bad_start .or. task%solver%status == bad_start) then
         call say("NLLSSRR", "the model is not finite at the rounded values, so none is rounded")
         call sweep_at(fit%values, task, caller)
      else if (rounding%status /= converged) then
         call say("NLLSSRR", "a refit did not converge during rounding")
      end if
      if (task%solver%status /= bad_start) fit = task%result
   end subroutine round_sequentially

   subroutine measure_last_step(task, fit, dse, tstps, tstpu)
      type(fit_task), intent(in) :: task
      type(solution), intent(in) :: fit
      real(dp), intent(in) :: dse
      real(dp), intent(out) :: tstps, tstpu

      tstps = 0
      tstpu = 0
      if (dse == 0 .or. size(task%free) == 0) return
      associate (step => abs(task%solver%here%newton))
         tstps = maxval(step/fit%sensitivity(task%free))/dse
         tstpu = maxval(step/fit%stderr(task%free))/(dse*student_factor(confidence, fit%dof))
      end associate
   end subroutine measure_last_step

   subroutine name_bad_start(yd, status)
      real(dp), intent(in) :: yd(:)
      type(fit_status), intent(inout) :: status
      integer(i8) :: row

      row = maxloc(merge(0, 1, is_finite(yd)), dim=1)
      call refuse_if(.not. is_finite(yd(row)), &
                     "DYIDPJ's YC is not finite for datum "//integer_text(row), status)
      call refuse_if(.true., "one of DYIDPJ's derivatives is not finite", status)
   end subroutine name_bad_start

   !> Without the advice, which names the arguments of the new interface.
   subroutine report_failure(task)
      type(fit_task), intent(in) :: task
      type(fit_status) :: status

      status = status_of(task)
      if (.not. status%ok()) call say("NLLSSRR", status%message(:index(status%message, ";") - 1))
   end subroutine report_failure

   subroutine print_parameters(pv, pu, ps, dse)
      real(dp), intent(in) :: pv(:), pu(:), ps(:), dse
      integer :: j, io

      write (output_unit, "(' NLLSSRR result:  DSE =', es15.7, '  (srrfit)')", iostat=io) dse
      write (output_unit, &
             "('   PV(', i4, ') =', es22.14, '  PU =', es8.1, '  PS =', es8.1)", iostat=io) &
         (j, pv(j), pu(j), ps(j), j=1, size(pv))
   end subroutine print_parameters

end module srrfit_legacy_nonlinear

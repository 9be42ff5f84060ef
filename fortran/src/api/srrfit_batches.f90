!> The Fortran interface's call for many fits of one model.
module srrfit_batches
   use srrfit_base, only: dp, nan
   use srrfit_fitting, only: fit_model
   use srrfit_memory, only: has_room_for_threads
   use srrfit_models, only: block_model
   use srrfit_options, only: fit_options, fit_status, refuse_if, fit_ok, fit_bad_input
   use srrfit_results, only: fit_result
   implicit none
   private
   public :: fit_many, batch_result

   !> The arrays have a column, or an element, for each curve, and NaN for one that failed. They are
   !> allocated unless the shapes of the arguments disagree.
   type :: batch_result
      type(fit_status) :: status  !< that of the first curve that failed, if any did
      real(dp), allocatable :: values(:, :), stderr(:, :), uncertainty(:, :), chi2(:), dse(:)
      logical, allocatable :: converged(:)
   end type batch_result

   interface fit_many
      module procedure from_own_starts, from_one_start
   end interface fit_many

contains

   !> Fit the model to each column of y, from the same column of start. sigma has one column, or one
   !> for each curve. With threads, each has a copy of the model, whose code must be thread-safe.
   !> The model is the same for all, so its derivatives are checked on the first curve alone.
   subroutine from_own_starts(model, y, start, fits, sigma, options, threads)
      class(block_model), intent(in) :: model
      real(dp), intent(in), contiguous :: y(:, :), start(:, :)
      type(batch_result), intent(out) :: fits
      real(dp), intent(in), contiguous, optional :: sigma(:, :)
      type(fit_options), intent(in), optional :: options
      logical, intent(in), optional :: threads
      integer, parameter :: curves_a_turn = 64
      type(fit_status), allocatable :: faults(:)
      logical :: threaded
      integer :: turn, n

      n = size(y, 2)
      call refuse_if(all(size(start, 2) /= [1, n]), "start needs a column for each curve", &
          fits%status)
      if (present(sigma)) then
         call refuse_if(all(size(sigma, 2) /= [1, n]), &
             "sigma needs one column, or one for each curve", fits%status)
      end if
      if (fits%status%code == fit_bad_input) return
      allocate (fits%values(size(start, 1), n), fits%stderr(size(start, 1), n), &
                fits%uncertainty(size(start, 1), n), fits%chi2(n), fits%dse(n), source=nan)
      allocate (fits%converged(n), source=.false.)
      allocate (faults(0:(n - 1)/curves_a_turn))
      threaded = .false.
      if (present(threads)) threaded = threads
      if (threaded) threaded = has_room_for_threads(size(start, 1))
      !$omp parallel do schedule(dynamic) if (threaded)
      do turn = 0, (n - 1)/curves_a_turn
         call take_turn(turn*curves_a_turn + 1, min(n, (turn + 1)*curves_a_turn), faults(turn))
      end do
      !$omp end parallel do
      if (n > 0) fits%status = faults(0)  ! any warning, unless a curve has failed
      do turn = ubound(faults, 1), 0, -1
         if (faults(turn)%code /= fit_ok) fits%status = faults(turn)
      end do

   contains

      subroutine take_turn(first, last, fault)
         integer, intent(in) :: first, last
         type(fit_status), intent(inout) :: fault
         class(block_model), allocatable :: own
         type(fit_result) :: fit
         integer :: k

         allocate (own, source=model)
         do k = first, last
            associate (from => start(:, min(k, size(start, 2))))
               if (present(sigma)) then
                  call fit_model(own, y(:, k), from, fit, k == 1, &
                                 sigma(:, min(k, size(sigma, 2))), options)
               else
                  call fit_model(own, y(:, k), from, fit, k == 1, options=options)
               end if
            end associate
            if (fault%ok() .and. (k == 1 .or. .not. fit%ok())) fault = fit%status
            if (.not. fit%ok()) cycle
            fits%values(:, k) = fit%values
            fits%stderr(:, k) = fit%stderr
            fits%uncertainty(:, k) = fit%uncertainty
            fits%chi2(k) = fit%chi2
            fits%dse(k) = fit%dse
            fits%converged(k) = .true.
         end do
      end subroutine take_turn

   end subroutine from_own_starts

   !> The same, with one start for all.
   subroutine from_one_start(model, y, start, fits, sigma, options, threads)
      class(block_model), intent(in) :: model
      real(dp), intent(in), contiguous :: y(:, :)
      real(dp), intent(in) :: start(:)
      type(batch_result), intent(out) :: fits
      real(dp), intent(in), contiguous, optional :: sigma(:, :)
      type(fit_options), intent(in), optional :: options
      logical, intent(in), optional :: threads
      call from_own_starts(model, y, reshape(start, [size(start), 1]), fits, sigma, options, &
          threads)
   end subroutine from_one_start

end module srrfit_batches

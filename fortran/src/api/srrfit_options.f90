!> The options and status of the Fortran interface, and the checks of its arguments.
module srrfit_options
   use srrfit_base, only: dp, i8, indices_of, is_finite, integer_text, max_parameters
   use srrfit_counts, only: noise_names, exact_counts
   use srrfit_minimiser, only: minimiser
   use srrfit_robust, only: robust_names
   use srrfit_settings, only: method_names
   use srrfit_solution, only: error_model
   use srrfit_whitening, only: cholesky
   implicit none
   private
   public :: fit_options, fit_status, configure, check_data, check_count, position_of
   public :: refuse_if, add_ties

   integer, parameter, public :: fit_ok = 0, fit_bad_input = 1, fit_not_converged = 2, &
                                 fit_undetermined = 3, fit_out_of_memory = 4

   type :: fit_status
      integer :: code = fit_ok
      character(len=400) :: message = ""
   contains
      procedure :: ok
   end type fit_status

   !> Each array that is allocated has one element for each parameter.
   type :: fit_options
      logical, allocatable :: fixed(:)  !< held at its starting value
      integer, allocatable :: tied_to(:)  !< the parameter that this one equals, or 0
      real(dp), allocatable :: lower(:), upper(:)
      real(dp), allocatable :: prior_mean(:), prior_width(:)  !< a width of 0 is no prior
      logical :: absolute_sigma = .false.
      real(dp) :: confidence = 0.95_dp
      character(len=16) :: robust = "none"  !< or watson, huber, bisquare
      character(len=16) :: method = "marquardt"  !< or gauss-newton, gradient, grid
      integer :: max_cycles = 0  !< 0 chooses a limit for the method
      real(dp), allocatable :: range_low(:), range_high(:)  !< where to search, if low < high
      integer :: search = 0  !< n > 0 searches for every parameter with n times the effort; -1 never
      character(len=16) :: noise = "normal"  !< or poisson, for counts, or binomial
      real(dp), allocatable :: trials(:)  !< for binomial: one, or one for each datum
      logical :: autocorrelation = .false.  !< of neighbouring data
      real(dp), allocatable :: times(:)  !< of the data, if their correlation falls off in time
      character(len=200) :: sigma_formula = ""  !< in sigma, y, fitted and parameters of the noise
      real(dp), allocatable :: prior_covariance(:, :)  !< in place of prior_width; 0 is no prior
   end type fit_options

contains

   !> Whether there is no fault.
   elemental logical function ok(self)
      class(fit_status), intent(in) :: self
      ok = self%code == fit_ok
   end function ok

   !> Keep the first fault.
   subroutine refuse_if(fault, message, status)
      logical, intent(in) :: fault
      character(len=*), intent(in) :: message
      type(fit_status), intent(inout) :: status
      if (fault .and. status%ok()) status = fit_status(fit_bad_input, message)
   end subroutine refuse_if

   !> The place of a word among the choices, from 0.
   integer function position_of(argument, word, choices, status) result(position)
      character(len=*), intent(in) :: argument, word, choices(:)
      type(fit_status), intent(inout) :: status
      character(len=:), allocatable :: message

      message = argument//" cannot be '"//trim(word)//"'; choose from"
      do position = 0, size(choices) - 1
         if (word == choices(position + 1)) return
         message = message//" "//trim(choices(position + 1))
      end do
      position = 0
      call refuse_if(.true., message, status)
   end function position_of

   !> Refuse too few parameters, or too many.
   subroutine check_count(m, status)
      integer, intent(in) :: m
      type(fit_status), intent(inout) :: status

      call refuse_if(m < 1, "there are no parameters; give at least one", status)
      call refuse_if(m > max_parameters, "there are more parameters than the limit of 20000", &
                     status)
   end subroutine check_count

   !> Name the first datum that cannot be used.
   subroutine check_data(y, sigma, status, design)
      real(dp), intent(in) :: y(:), sigma(:)
      type(fit_status), intent(inout) :: status
      real(dp), intent(in), optional :: design(:, :)
      real(dp) :: error
      integer(i8) :: i

      do i = 1, size(y, kind=i8)
         error = sigma(min(i, size(sigma, kind=i8)))
         if (error > huge(error)) cycle
         if (.not. error >= tiny(error)) then
            call name_row("sigma", &
                          "is not positive; give a positive value, or infinity to leave it out")
         else if (.not. is_finite(y(i))) then
            call name_row("y", "is not finite; correct or remove that datum")
         else if (present(design)) then
            if (.not. all(is_finite(design(i, :)))) call name_row("the design", "is not finite")
         end if
         if (.not. status%ok()) return
      end do

   contains

      subroutine name_row(what, fault)
         character(len=*), intent(in) :: what, fault
         call refuse_if(.true., what//" at row "//trim(integer_text(i))//" "//fault, status)
      end subroutine name_row

   end subroutine check_data

   !> Set a task up for m parameters, as the options say.
   subroutine configure(task, m, options, status)
      class(minimiser), intent(inout) :: task
      integer, intent(in) :: m
      type(fit_options), intent(in), optional :: options
      type(fit_status), intent(inout) :: status

      call check_count(merge(min(m, 1), m, task%sparse), status)  ! the fold counts shared ones
      if (status%ok()) call task%constraints%release_all(m)
      if (.not. present(options)) return
      if (allocated(options%fixed)) call check_size("fixed", size(options%fixed))
      if (allocated(options%tied_to)) call check_size("tied_to", size(options%tied_to))
      if (allocated(options%lower)) call check_size("lower", size(options%lower))
      if (allocated(options%upper)) call check_size("upper", size(options%upper))
      if (allocated(options%prior_mean)) call check_size("prior_mean", size(options%prior_mean))
      if (allocated(options%prior_width)) call check_size("prior_width", size(options%prior_width))
      if (allocated(options%range_low)) call check_size("range_low", size(options%range_low))
      if (allocated(options%range_high)) call check_size("range_high", size(options%range_high))
      call refuse_if(allocated(options%range_low) .neqv. allocated(options%range_high), &
                     "give both range_low and range_high", status)
      call refuse_if(count([allocated(options%prior_width), allocated(options%prior_covariance)]) &
         /= &
                     merge(1, 0, allocated(options%prior_mean)), &
                     "give both prior_mean and prior_width, or else prior_covariance", status)
      call refuse_if(.not. (options%confidence > 0 .and. options%confidence < 1), &
                     "confidence must lie between 0 and 1", status)
      call refuse_if(options%max_cycles < 0, "max_cycles is negative", status)
      task%robust%scheme = position_of("robust", options%robust, robust_names, status)
      task%counts = exact_counts*min(1, position_of("noise", options%noise, noise_names, status))
      task%settings%method = position_of("method", options%method, method_names, status)
      if (.not. status%ok()) return
      task%settings%max_cycles = options%max_cycles
      task%errors = error_model(options%absolute_sigma, options%confidence)
      associate (limits => task%constraints)
         if (allocated(options%fixed)) limits%fixed(:) = options%fixed
         if (allocated(options%lower)) limits%lower(:) = options%lower
         if (allocated(options%upper)) limits%upper(:) = options%upper
         if (allocated(options%tied_to)) call add_ties(task, options%tied_to, status)
         if (allocated(options%prior_width)) then
            where (options%prior_width /= 0)
               limits%prior_mean = options%prior_mean
               limits%prior_width = options%prior_width
            end where
         end if
      end associate
      if (allocated(options%prior_covariance)) call add_joint_prior(options%prior_covariance)

   contains

      subroutine add_joint_prior(covariance)
         real(dp), intent(in) :: covariance(:, :)
         integer :: j, bad_row

         call refuse_if(any(shape(covariance) /= m), "prior_covariance must be M x M", status)
         if (.not. status%ok()) return
         associate (limits => task%constraints, known => indices_of([(covariance(j, j) /= 0, j=1, &
            m)]))
            limits%correlated = known
            limits%prior_mean(known) = options%prior_mean(known)
            limits%prior_width(known) = sqrt([(covariance(known(j), known(j)), j=1, size(known))])
            limits%prior_root = covariance(known, known)/spread(limits%prior_width(known), 1, &
               size(known)) &
                                /spread(limits%prior_width(known), 2, size(known))
            call cholesky(limits%prior_root, bad_row)
         end associate
         call refuse_if(bad_row > 0, "prior_covariance is not positive definite", status)
      end subroutine add_joint_prior

      subroutine check_size(name, n)
         character(len=*), intent(in) :: name
         integer, intent(in) :: n
         call refuse_if(n /= m, "options%"//name//" needs one element for each parameter", status)
      end subroutine check_size

   end subroutine configure

   !> Tie each parameter to the end of its chain.
   subroutine add_ties(task, tied_to, status)
      class(minimiser), intent(inout) :: task
      integer, intent(in) :: tied_to(:)
      type(fit_status), intent(inout) :: status
      integer :: j, k, links

      call refuse_if(any(tied_to < 0 .or. tied_to > size(tied_to)), &
                     "a parameter is tied to one that does not exist", status)
      do j = 1, size(tied_to)
         if (.not. status%ok()) return
         k = j
         do links = 1, size(tied_to)
            if (tied_to(k) == 0) exit
            k = tied_to(k)
         end do
         call refuse_if(tied_to(k) /= 0, "the ties go round in a circle", status)
         if (k /= j) call task%constraints%tie_to(j, k)
      end do
   end subroutine add_ties

end module srrfit_options

!> The noise that the options of the Fortran interface describe: proportions, autocorrelation, and
!> a formula for sigma.
module srrfit_noises
   use srrfit_autocorrelation, only: autocorrelation
   use srrfit_base, only: dp, i8, infinity, integer_text
   use srrfit_characters, only: located
   use srrfit_counts, only: binomial_law
   use srrfit_language, only: model_text
   use srrfit_minimiser, only: minimiser
   use srrfit_options, only: fit_options, fit_status, refuse_if
   use srrfit_robust, only: robust_none
   use srrfit_sigma_rule, only: sigma_rule
   use srrfit_whole_fit, only: whole_task
   implicit none
   private
   public :: own_noise

   !> It must stay where it is while a task uses it. A copy has the noise as the fit left it.
   type :: own_noise
      character(len=64), allocatable :: names(:)  !< of its parameters
      real(dp), allocatable, private :: trials(:), proportions(:), sigma(:)
      type(autocorrelation), allocatable, private :: chains
      type(sigma_rule), allocatable, private :: rule
   contains
      procedure :: take_options, attach, keep, in_units_of_y
   end type own_noise

contains

   !> For a task that has its data.
   subroutine take_options(self, task, status, options)
      class(own_noise), intent(inout), target :: self
      type(whole_task), intent(inout) :: task
      type(fit_status), intent(inout) :: status
      type(fit_options), intent(in), optional :: options
      integer :: k

      allocate (self%names(0))
      if (.not. (present(options) .and. status%ok())) return
      associate (data => task%parts(1), n => size(task%parts(1)%y))
         call refuse_if(allocated(options%trials) .neqv. options%noise == "binomial", &
                        "give trials together with the binomial noise, and only with that", status)
         if (allocated(options%trials) .and. status%ok()) call take_trials(self, data%y, &
            options%trials, status)
         if (options%sigma_formula /= "") call take_formula(self, task, &
            trim(options%sigma_formula), status)
         if (allocated(options%times)) call refuse_if(size(options%times) /= n, &
                                                      "times needs an element for each datum", &
                                                      status)
         if ((options%autocorrelation .or. allocated(options%times)) .and. status%ok()) then
            allocate (self%chains)
            if (allocated(options%times)) then
               call self%chains%arrange(spread(0.0_dp, 1, n), options%times, data%noise%sigma)
            else
               call self%chains%arrange(spread(0.0_dp, 1, n), [real(dp) ::], data%noise%sigma)
            end if
            call refuse_if(self%chains%repeated_row > 0, &
               "the time of row "//trim(integer_text(int( &
                           self%chains%repeated_row, i8)))//" is not finite, or is another's", &
                           status)
            self%names = [character(len=64) :: self%names, merge("rho   ", "length", &
               self%chains%by_steps)]
            self%chains%place = size(self%names)
         end if
      end associate
      call refuse_if((allocated(self%rule) .or. allocated(self%chains)) .and. &
         options%noise /= "normal", &
                     "counts set their own errors; leave out the formula and the autocorrelation", &
                     status)
      call refuse_if(size(self%names) > 0 .and. task%robust%scheme /= robust_none, &
                     "robust weights cannot go with a noise that is fitted", status)
      if (.not. status%ok()) return
      if (size(self%names) > 0) task%noise_families = [(k, k=1, size(self%names))]
      call self%attach(task)
   end subroutine take_options

   !> The model is a probability, so the data become proportions, and sigma one over the trials.
   subroutine take_trials(self, y, trials, status)
      type(own_noise), intent(inout) :: self
      real(dp), intent(in) :: y(:), trials(:)
      type(fit_status), intent(inout) :: status

      call refuse_if(size(trials) /= 1 .and. size(trials) /= size(y), &
                     "trials needs one element, or one for each datum", status)
      if (.not. status%ok()) return
      self%trials = reshape(trials, shape(y), pad=trials)
      call refuse_if(.not. all(y <= self%trials), "a datum has more successes than trials", status)
      self%proportions = merge(y/self%trials, 0.0_dp, self%trials > 0)
      self%sigma = merge(1/self%trials, infinity, self%trials > 0)
   end subroutine take_trials

   subroutine take_formula(self, task, text, status)
      type(own_noise), intent(inout), target :: self
      type(whole_task), intent(inout) :: task
      character(len=*), intent(in) :: text
      type(fit_status), intent(inout) :: status
      type(model_text) :: model
      character(len=:), allocatable :: message
      integer, allocatable :: code(:, :)
      real(dp), allocatable :: constants(:)

      call model%translate(text, ends_bare=.true.)
      call model%bind_names(["fitted", "y     ", "sigma "], self%names, code, constants)
      if (model%failed()) then
         call located(text, max(1, model%fault_at), model%fault, message)
         call refuse_if(.true., message(:index(message, new_line("a")) - 1), status)
         return
      end if
      associate (y => task%parts(1)%y, sigma => task%parts(1)%noise%sigma)
         self%sigma = reshape(sigma, shape(y), pad=sigma)
         allocate (self%rule)
         call self%rule%compile(code, constants, reshape([y, y, self%sigma], [size(y), 3]), 1, &
            size(self%names))
      end associate
      task%weighted = .true.
   end subroutine take_formula

   !> Make it the noise of the task's data.
   subroutine attach(self, task)
      class(own_noise), intent(inout), target :: self
      class(minimiser), intent(inout) :: task

      associate (data => task%parts(1))
         if (allocated(self%sigma)) data%noise%sigma => self%sigma
         if (allocated(self%rule)) data%noise%rule => self%rule
         if (allocated(self%chains)) data%noise%correlation => self%chains
         if (.not. allocated(self%trials)) return
         data%noise%law = binomial_law
         data%y => self%proportions
      end associate
   end subroutine attach

   !> Move it to where a later rounding finds it, with sigma held as it is.
   subroutine keep(self, kept)
      class(own_noise), intent(inout) :: self
      type(own_noise), intent(out) :: kept

      call move_alloc(self%trials, kept%trials)
      call move_alloc(self%proportions, kept%proportions)
      call move_alloc(self%sigma, kept%sigma)
      call move_alloc(self%chains, kept%chains)
   end subroutine keep

   !> Those of proportions become counts again.
   pure subroutine in_units_of_y(self, residuals)
      class(own_noise), intent(in) :: self
      real(dp), allocatable, intent(inout) :: residuals(:)
      if (allocated(self%trials) .and. allocated(residuals)) residuals = residuals*self%trials
   end subroutine in_units_of_y

end module srrfit_noises

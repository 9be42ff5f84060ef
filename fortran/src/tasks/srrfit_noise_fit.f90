!> The parameters of the noise: those of formulas for sigma, and those of autocorrelations. They are
!> first found for the residuals as they stand. The restricted likelihood (Patterson and Thompson,
!> 1971) then allows for what the fit has taken out of those; each of its values needs a sweep.
module srrfit_noise_fit
   use srrfit_autocorrelation, only: autocorrelation
   use srrfit_base, only: dp, i8, eps, infinity, is_finite
   use srrfit_correlation, only: correlation
   use srrfit_counts, only: normal_law
   use srrfit_factor, only: triangular_factor
   use srrfit_likelihood_search, only: likelihood_search, a_size, signed, a_correlation
   use srrfit_part, only: part
   use srrfit_sigma_rule, only: sigma_rule
   implicit none
   private
   public :: noise_fit

   !> A size is first looked for at these many powers of 4 on either side of 1; a member of a family
   !> at these many beside its family's.
   integer, parameter :: rungs = 60, nearby_rungs = 8
   real(dp), parameter :: rung = log(4.0_dp)
   real(dp), parameter :: usual_signed(*) = [0.0_dp, 0.5_dp, 1.0_dp, 2.0_dp, -0.5_dp, -1.0_dp]
   !> rho is within 1e-6 of 1 here; and a length may be this many times the span of its data.
   real(dp), parameter :: highest_correlation = 7.25_dp, longest = 1e4_dp
   !> In -2 log likelihood: a gain that is no reason to stay above zero, and a loss at which a size
   !> that is zero begins to show.
   real(dp), parameter :: no_gain = 1e-7_dp, showing = 0.1_dp
   !> The restricted likelihood moves a parameter by about m/sqrt(n) standard errors.
   real(dp), parameter :: worth_restricting = 0.01_dp

   type :: noise_fit
      type(likelihood_search) :: search
      !> The noise's own parameters set its size, or sigma is absolute.
      logical :: has_scale = .true.
      logical :: needs_sweep = .false.  !< at the noise that the parts now have
      real(dp), private :: n = 0, m = 0  !< data and free parameters
      real(dp), private :: logs = 0  !< of the widths that the parts now have
      real(dp), allocatable, private :: results(:), onsets(:)
      !> The mean log of the fit's variances, at each point.
      real(dp), allocatable, private :: sizes(:)
      integer, private :: next = 0, rounds = 0
   contains
      procedure :: begin, renew, take_sweep, values, are_lost, effective_dof
   end type noise_fit

contains

   !> families has a number for each parameter, which the members of a family share.
   subroutine begin(self, parts, families, absolute_sigma)
      class(noise_fit), intent(out) :: self
      type(part), intent(in) :: parts(:)
      integer, intent(in) :: families(:)
      logical, intent(in) :: absolute_sigma
      type(sigma_rule), pointer :: rule
      integer :: k

      self%has_scale = absolute_sigma
      associate (search => self%search)
         search%families = families
         search%kinds = spread(a_size, 1, size(families))
         search%highest = spread(infinity, 1, size(families))
         search%u = spread(0.0_dp, 1, size(families))
         do k = 1, size(parts)
            if (associated(parts(k)%noise%rule)) then
               where (parts(k)%noise%rule%are_signed(size(families))) search%kinds = signed
               self%has_scale = self%has_scale .or. parts(k)%noise%rule%has_parameters()
            end if
            if (.not. associated(parts(k)%noise%correlation)) cycle
            select type (chains => parts(k)%noise%correlation)
            type is (autocorrelation)
               if (chains%by_steps) search%kinds(chains%place) = a_correlation
               search%highest(chains%place) = highest_correlation
               if (chains%by_steps) cycle
               search%highest(chains%place) = log(longest*sum(chains%gaps, is_finite(chains%gaps)))
               search%u(chains%place) = -infinity
            end select
         end do
         self%onsets = search%u
      end associate
      do k = 1, size(parts)
         rule => parts(k)%noise%rule
         if (associated(rule)) rule%values = self%values()
      end do
   end subroutine begin

   !> As they now stand.
   pure function values(self)
      class(noise_fit), intent(in) :: self
      real(dp), allocatable :: values(:)
      values = self%search%values_at(self%search%u)
   end function values

   !> Whether each is one that the data do not determine.
   pure function are_lost(self)
      class(noise_fit), intent(in) :: self
      logical :: are_lost(size(self%search%u))
      are_lost = self%search%errors == infinity .or. &
         abs(self%search%u) >= self%search%highest .and. &
                 (self%search%kinds == a_correlation .or. self%search%u >= self%search%highest)
   end function are_lost

   !> Those of a chi2 that is as uncertain as the fit's variances are (Satterthwaite, 1946).
   pure integer(i8) function effective_dof(self, dof)
      class(noise_fit), intent(in) :: self
      integer(i8), intent(in) :: dof
      integer(i8), parameter :: fewest = 4  ! below which the variance of a logarithm is no guide
      real(dp) :: variance

      effective_dof = dof
      if (dof <= fewest) return
      variance = self%search%variance + merge(0.0_dp, 2.0_dp/dof, self%has_scale)
      if (variance > 2.0_dp/dof) effective_dof = max(fewest, nint(2/variance, i8))
   end function effective_dof

   !> Give the parts the noise at these coordinates. Gives the sum of the logarithms of the widths,
   !> which is infinite if any sigma is not valid.
   real(dp) function applied(self, parts, u) result(logs)
      type(noise_fit), intent(in) :: self
      type(part), intent(in) :: parts(:)
      real(dp), intent(in) :: u(:)
      real(dp) :: values(size(u))
      type(sigma_rule), pointer :: rule
      class(correlation), pointer :: links
      real(dp), pointer :: sigma(:)
      integer :: k

      values = self%search%values_at(u)
      logs = 0
      do k = 1, size(parts)
         rule => parts(k)%noise%rule
         sigma => parts(k)%noise%sigma
         links => parts(k)%noise%correlation
         if (associated(rule)) then
            rule%values = values
            call rule%write_sigma(sigma)
            logs = logs + sum(log(sigma), is_finite(sigma))
            if (rule%unsound_row > 0) logs = infinity
         end if
         if (.not. associated(links)) cycle
         select type (chains => links)
         type is (autocorrelation)
            call chains%take_value(values(chains%place))
            logs = logs + chains%log_width
         end select
      end do
   end function applied

   !> -2 log likelihood, from chi2 and the logarithms of the widths, but for a constant.
   pure real(dp) function objective(self, chi2, logs) result(f)
      type(noise_fit), intent(in) :: self
      real(dp), intent(in) :: chi2, logs

      f = merge(chi2, (self%n - self%m)*log(chi2), self%has_scale) + 2*logs
      if (.not. is_finite(f)) f = infinity
   end function objective

   !> For the residuals as they stand, of which a share m/n is taken to be missing.
   real(dp) function plain_value(self, parts, u) result(f)
      type(noise_fit), intent(in) :: self
      type(part), intent(in) :: parts(:)
      real(dp), intent(in) :: u(:)
      real(dp) :: chi2, logs
      integer :: k

      logs = applied(self, parts, u)
      chi2 = 0
      do k = 1, merge(size(parts), 0, is_finite(logs))
         if (parts(k)%noise%law /= normal_law) cycle
         if (associated(parts(k)%noise%correlation)) then
            select type (chains => parts(k)%noise%correlation)
            type is (autocorrelation)
               chi2 = chi2 + chains%chi2_of(parts(k)%residuals, parts(k)%noise%sigma)
               cycle
            end select
         end if
         chi2 = chi2 + sum(parts(k)%noise%standardised(parts(k)%residuals)**2)
      end do
      f = objective(self, chi2, logs*(1 - self%m/self%n))
   end function plain_value

   !> Begin to find the parameters for a fit of n data and m free parameters, whose residuals the
   !> parts have. Then sweep for as long as that is needed.
   subroutine renew(self, parts, n, m)
      class(noise_fit), intent(inout) :: self
      type(part), intent(in) :: parts(:)
      integer(i8), intent(in) :: n
      integer, intent(in) :: m
      integer, parameter :: rounds_that_look_around = 3
      logical :: restricts
      integer :: k

      self%n = real(n, dp)
      self%m = min(real(m, dp), self%n - 1)
      self%rounds = self%rounds + 1
      restricts = m > worth_restricting*sqrt(self%n)
      if (self%rounds == 1) call choose_start(self, parts)
      do k = 1, merge(2, 1, self%rounds == 1)
         if (self%rounds <= rounds_that_look_around) call look_around(self, parts)
         if (self%rounds == 1 .or. .not. restricts) call descend(self, parts)
         if (.not. any(self%search%kinds == a_size)) exit
      end do
      if (restricts .and. self%rounds <= rounds_that_look_around) then
         where (.not. is_finite(self%search%u)) self%search%u = self%onsets
      end if
      if (restricts) call self%search%begin(noise_of(self))
      self%next = 0
      call next_sweep(self, parts)
   end subroutine renew

   pure real(dp) function noise_of(self)
      type(noise_fit), intent(in) :: self
      noise_of = 32*eps*self%n
   end function noise_of

   subroutine descend(self, parts)
      type(noise_fit), intent(inout) :: self
      type(part), intent(in) :: parts(:)
      integer :: k

      call self%search%begin(noise_of(self))
      do while (.not. self%search%finished)
         self%results = [(plain_value(self, parts, self%search%points(:, k)), k=1, &
            size(self%search%points, 2))]
         call self%search%tell(self%results)
      end do
   end subroutine descend

   !> The best of some coordinates, for the chosen parameters together.
   subroutine scan(self, parts, chosen, ladder, f)
      type(noise_fit), intent(inout) :: self
      type(part), intent(in) :: parts(:)
      logical, intent(in) :: chosen(:)
      real(dp), intent(in) :: ladder(:)
      real(dp), intent(out), optional :: f(:)
      real(dp) :: found(size(ladder)), lowest
      integer :: k

      if (.not. any(chosen)) return
      associate (u => self%search%u)
         lowest = plain_value(self, parts, u)
         found = [(plain_value(self, parts, merge(ladder(k), u, chosen)), k=1, size(ladder))]
         k = minloc(found, dim=1)
         if (found(k) < lowest - no_gain .or. lowest == infinity) u = merge(ladder(k), u, chosen)
         if (present(f)) f = found - min(lowest, found(k))
      end associate
   end subroutine scan

   !> All the sizes of sigma together, and then each family or single parameter in turn.
   subroutine choose_start(self, parts)
      type(noise_fit), intent(inout) :: self
      type(part), intent(in) :: parts(:)
      integer :: j, k

      associate (search => self%search, all_rungs => [(k*rung, k=-rungs, rungs)])
         call scan(self, parts, search%kinds == a_size .and. is_finite(search%u), all_rungs)
         do j = 1, size(search%u)
            if (any(search%families(:j - 1) == search%families(j))) cycle
            associate (chosen => search%families == search%families(j))
               if (search%kinds(j) == a_size) call scan(self, parts, chosen, ladder_for(self, j, &
                  0.0_dp, rungs))
               if (search%kinds(j) == a_correlation) call scan(self, parts, chosen, &
                  [1.0_dp, 2.0_dp])
               if (search%kinds(j) == signed .and. plain_value(self, parts, search%u) == &
                  infinity) then
                  call scan(self, parts, chosen, usual_signed)
               end if
            end associate
         end do
      end associate
   end subroutine choose_start

   !> A length has a ladder of its own, down from its highest.
   pure function ladder_for(self, j, middle, half) result(ladder)
      type(noise_fit), intent(in) :: self
      integer, intent(in) :: j, half
      real(dp), intent(in) :: middle
      real(dp), allocatable :: ladder(:)
      integer :: k

      ladder = [(middle + k*rung, k=-half, half)]
      if (is_finite(self%search%highest(j))) ladder = [(self%search%highest(j) - k*rung, &
         k=ceiling(log(1e3_dp*longest*self%n)/rung), ceiling(log(longest)/rung), -1)]
   end function ladder_for

   !> A size that no longer matters has no slope by which to come back. So try each across its
   !> range, and take it as zero if that is as good.
   subroutine look_around(self, parts)
      type(noise_fit), intent(inout) :: self
      type(part), intent(in) :: parts(:)
      real(dp), allocatable :: ladder(:), rises(:)
      logical :: is_own(size(self%search%u))
      integer :: j, k

      associate (u => self%search%u, families => self%search%families)
         do j = 1, size(u)
            if (self%search%kinds(j) /= a_size) cycle
            is_own = [(k == j, k=1, size(u))]
            if (plain_value(self, parts, merge(-infinity, u, is_own)) > plain_value(self, parts, &
               u) + showing) cycle
            associate (middle => maxval(u, families == families(j)))
               if (is_finite(middle)) ladder = [-infinity, ladder_for(self, j, middle, &
                  nearby_rungs)]
               if (middle < -rungs*rung/2 .or. count(families == families(j)) == 1) then
                  ladder = [-infinity, ladder_for(self, j, 0.0_dp, rungs)]
               end if
            end associate
            rises = ladder
            call scan(self, parts, is_own, ladder, rises)
            if (rises(1) < no_gain) u(j) = -infinity
            self%onsets(j) = maxval(ladder, rises < rises(1) + showing)
         end do
      end associate
   end subroutine look_around

   !> Give the parts the noise of the next point that has a valid one; or in the end, of the result.
   subroutine next_sweep(self, parts)
      type(noise_fit), intent(inout) :: self
      type(part), intent(in) :: parts(:)

      do while (.not. self%search%finished)
         if (self%next == 0) self%results = spread(infinity, 1, size(self%search%points, 2))
         if (self%next == 0) self%sizes = spread(0.0_dp, 1, size(self%results))
         self%next = self%next + 1
         if (self%next > size(self%results)) then
            call self%search%tell(self%results, self%sizes)
            self%next = 0
         else
            self%logs = applied(self, parts, self%search%points(:, self%next))
            if (is_finite(self%logs)) exit
         end if
      end do
      self%needs_sweep = .not. self%search%finished
      if (.not. self%needs_sweep) self%logs = applied(self, parts, self%search%u)
   end subroutine next_sweep

   !> Take the factor of the free parameters. What is left of its last row is the chi2 of a refit.
   subroutine take_sweep(self, parts, factor)
      class(noise_fit), intent(inout) :: self
      type(part), intent(in) :: parts(:)
      type(triangular_factor), intent(in) :: factor
      real(dp) :: logs
      integer :: j

      if (factor%is_grouped()) then
         logs = sum(log(abs(factor%grouped%diagonal())))
      else
         logs = sum(log(abs([(factor%r(j, j), j=1, factor%n_columns())])))
      end if
      self%results(self%next) = objective(self, factor%rest()**2, self%logs + logs)
      self%sizes(self%next) = merge(0.0_dp, 2*log(factor%rest()), self%has_scale) - 2*logs/self%m
      call next_sweep(self, parts)
   end subroutine take_sweep

end module srrfit_noise_fit

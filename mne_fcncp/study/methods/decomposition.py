"""What FCNCP and JointNCP have in common as the method of a study.

The measures, the estimators and the figures are imported when they are needed, so that
making kits and waiting for sites start quickly.
"""

import threading
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

from mne.utils import logger

from mne_fcncp.federation.effects.messages import EFFECTS_MESSAGES
from mne_fcncp.federation.maps.checks import own_row
from mne_fcncp.federation.maps.messages import MAPS_MESSAGES
from mne_fcncp.federation.maps.site import MapsSite
from mne_fcncp.federation.summaries import messages as m
from mne_fcncp.federation.summaries.site import RollSite
from mne_fcncp.inputs.roster import take_roster
from mne_fcncp.messaging.chain import chain_messages
from mne_fcncp.messaging.message_set import MessageSet
from mne_fcncp.messaging.policy import AVERAGES, SUMMARIES, Disclosure, Policy
from mne_fcncp.messaging.protocol import Message, ProtocolError, State
from mne_fcncp.messaging.transports.in_process import run
from mne_fcncp.progress import progress_bar
from mne_fcncp.study.methods import agreement, previews
from mne_fcncp.study.methods.agreement import AgreeingSite
from mne_fcncp.study.methods.analyses import Analyses
from mne_fcncp.study.methods.base import Prepared
from mne_fcncp.study.methods.measure_table import as_lines
from mne_fcncp.study.methods.measured import Measured
from mne_fcncp.study.methods.stages import StudyLeader, StudySite
from mne_fcncp.tables import TABLE_NAMES
from mne_fcncp.tensors.measurement import Measurement
from mne_fcncp.tensors.regions import SiteRegions, tell_notes
from mne_fcncp.tensors.site_checks import check_sites, checks_table

if TYPE_CHECKING:
    from mne_fcncp.federation.effects.site import EffectsSite
    from mne_fcncp.study.admission import SiteSubjects
    from mne_fcncp.tensors.recordings import Outline

Site = StudySite | AgreeingSite
_NO_SUMMARIES = (
    "No site gave summaries under its name, such as its counts and scalp maps. A site "
    f"agrees to {SUMMARIES!r} with 'mne-fcncp consent'."
)
# Parties may be threads of one notebook, and Matplotlib is not thread-safe.
_DRAWING = threading.Lock()


class DecompositionMethod(Analyses):
    """A method that decomposes the tensors of ``[measure]``, and runs the analyses."""

    fit_messages: ClassVar[MessageSet]
    optional: ClassVar[tuple[str, ...]] = (SUMMARIES,)
    outputs: ClassVar[tuple[str, ...]] = (
        "model-fcncp.h5",
        "report.html",
        *TABLE_NAMES,
        "figures/*",
        "mne-files/*",
    )

    @abstractmethod
    def flower_advice(self) -> str | None:
        """Return a warning, if these settings would take Flower hours."""

    @abstractmethod
    def _fit_disclosure(self) -> Disclosure:
        """Return what the fit and the tests give away."""

    @abstractmethod
    def _measure(
        self, site: str, subjects: Sequence, n_jobs: int | None
    ) -> "Measurement":
        """Return a site's tensor and, where they are of use, its folds."""

    @abstractmethod
    def _fit_leader(self, sites: list[str]) -> Any:
        """Return the coordinator of the fit, as `StudyLeader` takes it."""

    @abstractmethod
    def _fit_site(
        self, site: str, measured: Measured, consents: bool, n_jobs: int | None
    ) -> Any:
        """Return the site's side of the fit."""

    @abstractmethod
    def _preview_fit(self, fit: Any) -> tuple[list[tuple[Message, str]], State]:
        """Return `preview` for the fit, and the largest fields of the site's report."""

    @abstractmethod
    def _model(self, leader: Any, sites: Sequence[Any]) -> Any:
        """Return the model that a finished coordinator, sites or both know of."""

    @property
    def has_totals(self) -> bool:
        """Whether anything is added up over sites."""
        return self.fit_messages.has_sums or bool(self.planned)

    @property
    def message_set(self) -> MessageSet:  # type: ignore[override]
        """The messages of all stages."""
        sets = [self.fit_messages, m.REPORT_MESSAGES]
        if self.measure.left_out:
            sets.append(agreement.AXES_MESSAGES)
        if not self.has_totals:
            return chain_messages(sets, (self.fit_messages.last, m.Received))
        sets += [m.ROLL_MESSAGES, EFFECTS_MESSAGES, *[MAPS_MESSAGES] * self.has_maps]
        return chain_messages(sets, m.Received)

    def disclosure(self) -> Disclosure:
        """Return all that a site will give away, to check before any work."""
        fit = self._fit_disclosure()
        if self.has_maps:
            fit = Disclosure(fit.modes, fit.extras | {AVERAGES})
        if not self.measure.left_out:
            return fit
        axes = agreement.axes_disclosure("sfreq" in self.measure.left_out)
        return Disclosure(fit.modes | axes.modes, fit.extras | axes.extras)

    def _on(self, axes: State) -> Self:
        """Return this study with the keys of ``[measure]`` that it leaves out."""
        if set(axes) != set(self.measure.left_out):
            raise ProtocolError(f"The study file leaves out {self.measure.left_out}.")
        if any(value is None for key, value in axes.items() if key != "sfreq"):
            raise ProtocolError("An axis has no values.")
        return self.model_copy(update={"measure": self.measure.settled(axes)})

    def with_delay(self, delay: Any) -> Self:
        """Return the method that corrects a site's trigger delay, or those by site."""
        return self.model_copy(update={"measure": self.measure.with_delay(delay)})

    def _outline(self, sites: Mapping[str, Any], n_jobs: int | None) -> list["Outline"]:
        from mne_fcncp.tensors.sites import outline_sites

        return outline_sites(self.measure.build().set_params(n_jobs=n_jobs), sites)

    def lead(self, sites: list[str]) -> StudyLeader:
        """Return a new coordinator, or raise `ValueError` if the sites do not suit."""
        fit, axes = self._fit_leader(sites), None
        if self.measure.left_out:
            axes = agreement.AxesCoordinator(self.measure, sites)
        return StudyLeader(fit, self.planned, sites, totals=self.has_totals, axes=axes)

    def prepare(self, site: str, subjects: Any, n_jobs: int | None) -> Prepared:
        """Read the subjects that `admit` returned."""
        measured = self.measure_site(site, subjects, n_jobs)
        return self.prepare_measured(site, measured, subjects.policy, n_jobs)

    def prepare_to_join(self, site: str, subjects: Any, n_jobs: int | None) -> Prepared:
        """Read the subjects or, until the axes are agreed, only their headers."""
        if not self.measure.left_out:
            return self.prepare(site, subjects, n_jobs)
        outlines = self._outline({site: subjects}, n_jobs)

        def prepare(axes: State) -> Prepared:
            method = self._on(axes)
            own = method.measure.build()._settings(outlines).get("baseline")
            if own and list(own) != axes["baseline"]:
                raise ValueError(
                    f"Site {site!r}: the study's baseline {axes['baseline']} starts at "
                    f"the edge of the epochs. Put baseline = {list(own)} under "
                    "[measure] in every kit's study file."
                )
            logger.info(f"Site {site!r} measures with:\n{as_lines(axes)}")
            return method.prepare(site, subjects, n_jobs)

        limits = agreement.limits_of(self.measure, outlines)
        participant = AgreeingSite(site, limits, prepare)
        text = f"{len(subjects)} subjects, and measures them once all sites are there"
        return Prepared(participant, subjects.n_people, {}, text)

    def measure_site(
        self, site: str, subjects: "SiteSubjects", n_jobs: int | None
    ) -> Measured:
        """Read a site's subjects, and what the tests need of its participants table."""
        if self.measure.left_out:
            outlines = self._outline({site: subjects}, n_jobs)
            limits = agreement.limits_of(self.measure, outlines)
            axes = self.measure.suiting(outlines)
            measured = self._on(axes).measure_site(site, subjects, n_jobs)
            return replace(measured, limits=limits, axes=axes)
        found, sample = self._measure(site, subjects, n_jobs), None
        tensor, folds = found.tensor, found.folds
        if self.planned:
            from mne_fcncp.evaluation.across_sites import sample_of

            has_folds, table = folds is not None, subjects.table
            sample = sample_of(site, self.planned, subjects, tensor, table, has_folds)
        return Measured(
            tensor,
            folds,
            sample,
            subjects.n_people,
            take_roster(subjects),
            erp=found.erp,
            settings=found.settings,
        )

    def prepare_measured(
        self, site: str, measured: Measured, policy: Policy, n_jobs: int | None
    ) -> Prepared:
        """Make the site from what `measure_site` returned, now or earlier."""
        if self.measure.left_out and measured.limits:

            def prepare(axes: State) -> Prepared:
                return self._on(axes).prepare_measured(site, measured, policy, n_jobs)

            agreeing = AgreeingSite(site, measured.limits, prepare, measured.axes)
            return replace(agreeing.prepared, participant=agreeing, data={})
        measured = measured if self.averages else replace(measured, erp=None)
        tensor = measured.tensor
        consents = SUMMARIES in policy.allow and measured.n_people >= policy.min_cell
        fit = self._fit_site(site, measured, consents, n_jobs)
        effects, roll = self._effects_site(fit, measured, policy, consents), None
        counts = measured.counts(effects, policy.min_cell)
        if self.has_totals:
            consent = m.Consent(
                counts=list(counts), summaries=consents, min_sites=policy.min_sites
            )
            roll = RollSite(site, consent, counts)

        maps = None
        if effects and self.has_maps:
            maps = MapsSite(effects, measured.measurement)
        check = partial(own_row, measured.settings, maps) if measured.settings else None

        def report(model: Any) -> m.SiteReport:
            from mne_fcncp.study.methods.reports import site_report

            own = site_report(model, tensor, counts, policy.min_cell)
            if self.averages and not counts:  # a strength is a mean over all subjects
                own = own.under(m.Cover(strengths=[site]), site)
            if not (self.averages and check):
                return own
            return m.CheckedReport(**dict(own), check=m.SiteCheck.of(check()))

        participant = StudySite(
            fit,
            self.fit_messages,
            effects,
            maps,
            roll,
            lambda: self.with_delay(measured.delay)._model(None, [fit]),
            report if consents else None,
            check,
            measured.files,
        )
        modes = " x ".join(map(str, tensor.dims))
        return Prepared(
            participant,
            measured.n_people,
            measured.identity(policy),
            f"{measured.n_subjects} subjects, as a {modes} tensor of shape "
            f"{tensor.shape}",
        )

    def _effects_site(
        self, fit: Any, measured: Measured, policy: Policy, consents: bool
    ) -> "EffectsSite | None":
        if measured.sample is None:
            return None
        from mne_fcncp.evaluation.scores import scorer_of
        from mne_fcncp.federation.effects.site import EffectsSite

        regions = None
        if self.region:
            regions = SiteRegions(self.region, measured.measurement, fit.name)
            tell_notes(regions)
        return EffectsSite(
            fit.name,
            self.planned,
            measured.sample,
            scorer_of(fit, measured.folds),
            regions,
            min_cell=policy.min_cell,
            summaries=consents,
        )

    def preview(self, participant: Site) -> list[tuple[Message, str]]:
        """Return a stand-in for each kind of reply, and how often it is sent."""
        first, site = [], _measured_site(participant)
        if isinstance(participant, AgreeingSite):
            first = previews.once(participant.limits, agreement.OnAxes(agreed=True))
        replies, fields = self._preview_fit(site.fit)
        return first + replies + previews.after_fit(site, fields, bool(self.averages))

    def subject_values(self, participant: Site) -> dict[str, str]:
        """Return what the tests read of each subject in the participants table."""
        effects = _measured_site(participant).effects
        return effects.sample.describe() if effects else {}

    def withheld(self, participant: Site) -> list[str]:
        """Return a few words on each thing that the site would keep back."""
        site = _measured_site(participant)
        tests = site.effects.withheld() if site.effects else []
        maps = site.maps.withheld() if site.maps else []
        return ["summaries"] * (not site.consents) + tests + maps

    def describe(self, participant: Site) -> list[str]:
        """Return further lines for a site's operator, before anything is sent."""
        return previews.describe(_measured_site(participant), self.measure.left_out)

    def result(
        self, *, leader: StudyLeader | None = None, participant: Site | None = None
    ) -> Any:
        """Return the model that a finished coordinator or site knows of."""
        from mne_fcncp.study.methods.reports import adopt, told_checks

        agreeing: Any = leader.axes if leader else participant
        method = self._on(agreeing.axes) if self.measure.left_out else self
        participant = _measured_site(participant) if participant else None
        party: Any = leader or participant
        model = participant.model if participant else method._model(party.fit, [])
        model._record_ = adopt(model, party.reports.outcome)
        model._record_.masked = self.has_totals
        if participant:
            model._record_.files = {participant.fit.name: participant.files}
        if party.reports.outcome is None:
            model._record_.withheld.append(_NO_SUMMARIES)
        method._add_tests(model, party, [])
        share = party.reports.outcome if self.averages else None
        model._note_checks(told_checks(model, share, participant))
        return model

    def fit_here(self, sites: Mapping[str, "SiteSubjects"], n_jobs: int | None) -> Any:
        """Run the study in this process, and return a model that holds every site."""
        if self.measure.left_out:
            axes = self.measure.suiting(self._outline(sites, n_jobs))
            return self._on(axes).fit_here(sites, n_jobs)
        names = list(sites)
        fit = self._fit_leader(names)
        leader = StudyLeader(
            fit, self.planned, names, totals=self.has_totals, reports=False
        )
        measured = {n: self.measure_site(n, own, n_jobs) for n, own in sites.items()}
        members: dict[str, Any] = {
            name: self.prepare_measured(
                name, measured[name], own.policy, n_jobs
            ).participant
            for name, own in sites.items()
        }
        with progress_bar("Fitting", "exchange") as bar:
            run(leader, members, bar.update)
        model = self._model(fit, [site.fit for site in members.values()])
        model._begin_record(sites, masked=False)
        self._add_tests(model, leader, [s.effects for s in members.values()])
        if self.averages:  # of the same subjects as across machines
            rows = {name: site.check() for name, site in members.items()}
            checks = checks_table(model._site_names(), rows)
        else:
            checks = check_sites({n: own.measurement for n, own in measured.items()})
        model._note_checks(checks)
        return model

    def _add_tests(self, model: Any, party: Any, sites: list[Any]) -> None:
        if self.planned:
            self._add_results(model._record_, party, sites)
            model._mark_tests()

    def stamp(self, result: Any, study: str, transport: str) -> None:
        """Note the study's name, and how its messages travelled, in ``result``."""
        from mne_fcncp.decomposition.record import software_versions

        record = result.record_
        record.study, record.transport = study, transport
        record.versions = software_versions()

    def write(self, result: Any, folder: Path) -> None:
        """Write the model, its figures, its tables and its report into ``folder``."""
        from mne_fcncp.viz import write_outputs

        with _DRAWING:
            write_outputs(result, folder, overwrite=True)


def _measured_site(site: Site) -> StudySite:
    return site.prepared.participant if isinstance(site, AgreeingSite) else site

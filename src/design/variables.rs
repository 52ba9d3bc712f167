//! The named columns of a group of models, each as a sum of coordinates.
//!
//! A categorical term borrows the block of a finer term where there is one: the indicators of `sex`
//! and of `race` are sums of the cells of `sex:race`, so the three cost one block and not three.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::bins::BinnedLevels;
use super::events;
use super::layout::{Keyed, Layout, Product};
use super::working::Working;
use crate::error::Result;
use crate::index::{Schema, intern};
use crate::model::{Coding, Model, Part, Reference, Slope, Term, Vcov, Weights};
use crate::rows::{Census, Cohorts, Precision};

/// An outcome, a regressor or an instrument.
#[derive(Clone, Debug)]
pub(crate) struct Variable {
    pub(crate) name: String,
    pub(crate) coordinates: Vec<usize>,
    pub(crate) shift: f64,
    /// Whether it is made from a column that was rounded to single precision.
    pub(crate) is_single: bool,
    /// Whether it is zero or one.
    pub(crate) is_indicator: bool,
    /// How many of its levels are references. Of collinear variables, one with more goes first.
    pub(crate) references: usize,
}

impl Variable {
    pub(super) fn indicator(name: String) -> Self {
        Self {
            name,
            coordinates: Vec::new(),
            shift: 0.0,
            is_single: false,
            is_indicator: true,
            references: 0,
        }
    }
}

/// The variables that one model uses.
#[derive(Clone, Debug, Default)]
pub(crate) struct Roles {
    pub(crate) outcome: usize,
    pub(crate) exogenous: Vec<usize>,
    pub(crate) endogenous: Vec<usize>,
    pub(crate) instruments: Vec<usize>,
}

/// What finding the bases showed of the levels that have slopes.
pub(crate) struct SlopeLevels {
    /// For each basis, the weight of each level.
    pub(crate) weights: Vec<Vec<f64>>,
    /// For each coordinate of the effects, whether it is a slope that its level does not identify.
    pub(crate) vanished: Vec<bool>,
    /// If the first effect has several blocks, whether each level has as many parameters as rows.
    pub(crate) saturated: Vec<bool>,
    pub(crate) shared: Arc<Vec<SharedVariable>>,
}

/// A variable that several blocks of the effects span, so that each can stand in for the others.
pub(crate) struct SharedVariable {
    /// The blocks of slopes on it, in ascending order.
    pub(crate) slopes: Vec<usize>,
    /// A block of indicators whose levels determine it, and its value in each.
    pub(crate) effect: Option<(usize, Vec<f64>)>,
}

#[derive(Clone)]
pub(crate) struct Design {
    pub(crate) layout: Layout,
    pub(crate) variables: Vec<Variable>,
    /// Whether the first variable is the constant.
    pub(crate) intercept: bool,
    /// The reference of each effect, in the layout's order. A block of slopes has none, but a zero.
    pub(crate) references: Vec<u32>,
    /// The effects' blocks in the order that the model lists them.
    pub(crate) listed: Vec<usize>,
    pub(crate) roles: Vec<Roles>,
    /// The offset's place among the dense values. It belongs to no variable.
    pub(crate) offset: Option<usize>,
    /// The blocks of slopes whose variables were rounded to single precision.
    pub(crate) single_slopes: Vec<usize>,
    /// Once it has been given bases, for whichever weights.
    pub(crate) slope_levels: Option<Arc<SlopeLevels>>,
}

/// The columns of the block that holds `term`. Only a term that every model has can lend its block,
/// so that no model comes to need a column that is not its own.
fn host<'m>(term: &'m Term, models: &[&'m Model]) -> Vec<&'m str> {
    let own = term.labels();
    let shared = |other: &&Term| models.iter().all(|model| model.regressors.contains(other));
    let finer = |other: &&Term| {
        let labels = other.labels();
        labels.len() > own.len()
            && own.iter().all(|c| labels.contains(c))
            && other.numbers().eq(term.numbers())
    };
    let hosts =
        models[0].regressors.iter().filter(|_| !own.is_empty()).filter(finer).filter(shared);
    hosts.map(Term::labels).max_by_key(Vec::len).unwrap_or(own)
}

impl Design {
    /// What the models read. They share one setting, and there is at least one.
    pub(crate) fn schema(models: &[&Model]) -> Schema {
        let mut schema = Self::schema_of_estimates(models);
        models[0].vcov.groupings(&mut schema);
        schema
    }

    /// The factors of that `schema` that serve for nothing but summing CRV1's scores.
    pub(crate) fn clusters_alone(models: &[&Model], schema: &Schema) -> Vec<usize> {
        match models[0].vcov {
            Vcov::Crv1(_) => {
                (Self::schema_of_estimates(models).factors.len()..schema.factors.len()).collect()
            }
            _ => Vec::new(),
        }
    }

    fn schema_of_estimates(models: &[&Model]) -> Schema {
        let mut schema = Schema { subset: models[0].chosen_rows(), ..Schema::default() };
        for model in models {
            schema.number(&model.outcome);
            Self::read_terms(model.terms(), models, &mut schema);
        }
        Self::effect_blocks(models[0], &mut schema);
        Self::cells(models[0], &mut schema);
        if let Some(weights @ (Weights::Analytic(name) | Weights::Frequency(name))) =
            &models[0].weights
        {
            schema.weight = Some(schema.number(name));
            schema.frequency = matches!(weights, Weights::Frequency(_));
        }
        models[0].offset.iter().for_each(|name| _ = schema.number(name));
        schema
    }

    /// The numbers and the factors of these terms.
    pub(crate) fn read_terms<'m>(
        terms: impl Iterator<Item = &'m Term>,
        models: &[&'m Model],
        schema: &mut Schema,
    ) -> (Vec<usize>, Vec<usize>) {
        let (mut numbers, mut factors) = (Vec::new(), Vec::new());
        for term in terms {
            numbers.extend(term.numbers().map(|name| schema.number(name)));
            let columns = host(term, models);
            if !columns.is_empty() {
                factors.push(schema.factor(&columns));
            }
        }
        (numbers, factors)
    }

    /// The factors of the model's effects that have intercepts, each once.
    pub(crate) fn effects(model: &Model, schema: &mut Schema) -> Vec<usize> {
        let mut factors = Vec::new();
        for columns in &model.effects {
            intern(&mut factors, schema.factor(columns));
        }
        factors
    }

    /// The factor of the cells of a staggered treatment.
    pub(crate) fn cells(model: &Model, schema: &mut Schema) -> Option<usize> {
        model.staggered.as_ref().map(|treatment| Cohorts::factors(treatment, schema).1)
    }

    /// The factor and the scale of each block of the effects, in the order that results list them.
    fn effect_blocks(model: &Model, schema: &mut Schema) -> Vec<(usize, Vec<usize>)> {
        let intercepts = Self::effects(model, schema).into_iter();
        let mut blocks: Vec<_> = intercepts.map(|factor| (factor, Vec::new())).collect();
        for Slope { effect, column } in &model.slopes {
            intern(&mut blocks, (schema.factor(effect), vec![schema.number(column)]));
        }
        blocks
    }

    /// The factors whose levels' sizes the design needs.
    pub(crate) fn counted(models: &[&Model], schema: &mut Schema) -> Vec<usize> {
        let mut factors = Vec::new();
        for (factor, _) in Self::effect_blocks(models[0], schema) {
            intern(&mut factors, factor);
        }
        factors.extend(Self::cells(models[0], schema));
        for part in models.iter().flat_map(|model| model.terms()).flat_map(|term| &term.parts) {
            let references = [omitted(part, models[0]), gives_way(part, models[0])];
            if references.contains(&Some(&Reference::MostFrequent)) {
                intern(&mut factors, schema.factor(&[&part.column]));
            }
        }
        factors
    }

    pub(crate) fn new(models: &[&Model], schema: &Schema, census: &Census) -> Result<Self> {
        let setting = models[0];
        let mut builder = Builder {
            models,
            schema: schema.clone(),
            census,
            layout: Layout::default(),
            terms: Vec::new(),
            variables: Vec::new(),
        };
        let listed = Self::effect_blocks(setting, &mut builder.schema);
        let mut sorted = listed.clone();
        sorted.sort_by_key(|&(factor, _)| {
            let own = || listed.iter().map(|&(other, _)| other == factor);
            let coordinates = census.codebook.len(factor) * own().filter(|&own| own).count();
            (Reverse(coordinates), own().position(|own| own))
        });
        let (mut references, mut single_slopes) = (Vec::new(), Vec::new());
        for (block, (factor, scale)) in sorted.iter().enumerate() {
            let choice = setting.references.get(&schema.name(*factor)).unwrap_or(&Reference::First);
            let reference = if scale.is_empty() { builder.reference(*factor, choice)? } else { 0 };
            references.push(reference as u32);
            single_slopes.extend(builder.is_single(scale).then_some(block));
            builder.block(*factor, scale.clone());
        }
        builder.layout.effects = sorted.len();
        // Every block must be placed before the first dense coordinate can be.
        for term in models.iter().flat_map(|model| model.terms()) {
            builder.block_of(term);
        }
        let cells = Self::cells(setting, &mut builder.schema).map(|f| builder.block(f, Vec::new()));

        let intercept = setting.intercept && !builder.layout.has_indicators();
        builder.layout.dense.push(Product { numbers: Vec::new(), shift: 0.0 });
        if intercept {
            let coordinates = vec![builder.layout.dense_offset];
            builder
                .variables
                .push(Variable { coordinates, ..Variable::indicator("Intercept".into()) });
        }
        let first_event = builder.variables.len();
        if let Some((treatment, cells)) = setting.staggered.as_ref().zip(cells) {
            builder.variables.extend(events::indicators(
                treatment,
                &cells,
                schema,
                &census.codebook,
            )?);
        }
        let events: Vec<usize> = (first_event..builder.variables.len()).collect();
        let mut roles = Vec::new();
        for model in models {
            let constant = (0..usize::from(intercept)).collect();
            let exogenous =
                [constant, builder.variables_of(&model.regressors)?, events.clone()].concat();
            let instruments = builder.variables_of(&model.instruments)?;
            let endogenous = builder.variables_of(&model.endogenous)?;
            roles.push(Roles { outcome: 0, exogenous, endogenous, instruments });
        }
        for (model, roles) in models.iter().zip(&mut roles) {
            roles.outcome = match model.family {
                None => builder.variables_of(&[Term::numeric(&model.outcome)])?[0],
                Some(_) => builder.working_residual(&model.outcome),
            };
        }
        let offset = setting.offset.as_ref().map(|name| {
            let numbers = vec![builder.schema.number(name)];
            builder.layout.dense.push(Product { numbers, shift: 0.0 });
            builder.layout.dense.len() - 1
        });
        let listed = listed.iter().filter_map(|f| sorted.iter().position(|s| s == f)).collect();
        let Builder { layout, variables, .. } = builder;
        Ok(Self {
            layout,
            variables,
            intercept,
            references,
            listed,
            roles,
            offset,
            single_slopes,
            slope_levels: None,
        })
    }

    /// The same design under these weights.
    pub(crate) fn weighted(&self, working: Working) -> Self {
        Self { layout: Layout { working, ..self.layout.clone() }, ..self.clone() }
    }

    /// Whether a constant is in the model, by itself or through an effect.
    pub(crate) fn has_constant(&self) -> bool {
        self.intercept || self.layout.has_indicators()
    }

    /// The coordinate that the levels of a block are reported as differences from. Slopes have none.
    pub(crate) fn origin(&self, block: usize) -> Option<usize> {
        let keyed = &self.layout.keyed[block];
        (!keyed.is_scaled()).then(|| keyed.offset + self.references[block] as usize)
    }
}

/// The level that a part has no indicator for.
fn omitted<'m>(part: &'m Part, model: &'m Model) -> Option<&'m Reference> {
    match part.coding {
        Coding::Numeric | Coding::Full => None,
        Coding::Indicator => part.reference.as_ref(),
        Coding::Treatment => part
            .reference
            .as_ref()
            .or(model.references.get(&part.column))
            .or(Some(&Reference::First)),
    }
}

/// The level that has an indicator, but is the first to lose it to collinearity.
fn gives_way<'m>(part: &'m Part, model: &'m Model) -> Option<&'m Reference> {
    if part.coding == Coding::Numeric || omitted(part, model).is_some() {
        return None;
    }
    part.reference.as_ref().or(model.references.get(&part.column)).or(part.gives_way.as_ref())
}

/// The code of the level that `choice` names.
fn reference_level(
    census: &Census,
    schema: &Schema,
    factor: usize,
    choice: &Reference,
) -> Result<usize> {
    let codebook = &census.codebook;
    let order = || codebook.order(schema, factor).into_iter().map(|code| code as usize);
    Ok(match choice {
        Reference::Level(label) => codebook.find(schema, factor, label)?,
        Reference::First => order().next().unwrap_or_default(),
        Reference::MostFrequent => {
            order().min_by_key(|&code| Reverse(census.counts[factor][code])).unwrap_or_default()
        }
    })
}

/// A categorical part of a term, within the factor of the term's block.
struct Categorical<'c> {
    /// Among the factor's columns.
    position: usize,
    omitted: Option<usize>,
    gives_way: Option<usize>,
    levels: BinnedLevels<'c>,
}

struct Builder<'m> {
    models: &'m [&'m Model],
    /// Complete already: asking it for a column only looks that column up.
    schema: Schema,
    census: &'m Census,
    layout: Layout,
    /// The terms met so far, and their variables.
    terms: Vec<(Term, Range<usize>)>,
    variables: Vec<Variable>,
}

impl Builder<'_> {
    fn block(&mut self, factor: usize, scale: Vec<usize>) -> Keyed {
        let known = self.layout.keyed[self.layout.effects..]
            .iter()
            .find(|b| b.factor == factor && b.scale == scale);
        known.cloned().unwrap_or_else(|| {
            let levels = self.census.codebook.len(factor);
            let block = Keyed { factor, scale, offset: self.layout.dense_offset, levels };
            self.layout.dense_offset += levels;
            self.layout.keyed.push(block.clone());
            block
        })
    }

    fn block_of(&mut self, term: &Term) -> Option<Keyed> {
        let (scale, factors) =
            Design::read_terms([term].into_iter(), self.models, &mut self.schema);
        factors.first().map(|&factor| self.block(factor, scale))
    }

    fn reference(&self, factor: usize, choice: &Reference) -> Result<usize> {
        reference_level(self.census, &self.schema, factor, choice)
    }

    fn variables_of(&mut self, terms: &[Term]) -> Result<Vec<usize>> {
        let mut variables = Vec::new();
        let mut seen = hashbrown::HashSet::new();
        for term in terms {
            let known =
                self.terms.iter().find(|known| known.0 == *term).map(|known| known.1.clone());
            let range = known.map_or_else(|| self.expand(term), Ok)?;
            variables.extend(range.filter(|&variable| seen.insert(variable)));
        }
        Ok(variables)
    }

    fn expand(&mut self, term: &Term) -> Result<Range<usize>> {
        let start = self.variables.len();
        match self.block_of(term) {
            Some(block) => self.expand_levels(term, &block)?,
            None => {
                let numbers: Vec<usize> =
                    term.numbers().map(|name| self.schema.number(name)).collect();
                // Without a constant to take it up, a shift would change the model.
                // Slopes alone may absorb the intercept.
                let constant = self.layout.has_indicators()
                    || (self.models[0].intercept && self.layout.effects == 0);
                let centre = numbers.iter().map(|&number| self.census.centres[number]).product();
                let shift = if constant { centre } else { 0.0 };
                let is_single = self.is_single(&numbers);
                let dense = intern(&mut self.layout.dense, Product { numbers, shift });
                let names: Vec<String> = term.parts.iter().map(|part| part.name("")).collect();
                let coordinates = vec![self.layout.dense_offset + dense];
                self.variables.push(Variable {
                    name: names.join(":"),
                    coordinates,
                    shift,
                    is_single,
                    is_indicator: false,
                    references: 0,
                });
            }
        }
        self.terms.push((term.clone(), start..self.variables.len()));
        Ok(start..self.variables.len())
    }

    /// The variable that an iterate fills in. Its coordinate is otherwise zero.
    fn working_residual(&mut self, outcome: &str) -> usize {
        let coordinates = vec![self.layout.order()];
        self.layout.dense.push(Product { numbers: Vec::new(), shift: 1.0 });
        let named = Variable::indicator(outcome.to_owned());
        self.variables.push(Variable { coordinates, is_indicator: false, ..named });
        self.variables.len() - 1
    }

    fn is_single(&self, numbers: &[usize]) -> bool {
        numbers.iter().any(|&number| self.census.precisions[number] == Precision::Single)
    }

    /// A variable for each combination that occurs, with the first part's levels varying fastest.
    fn expand_levels(&mut self, term: &Term, block: &Keyed) -> Result<()> {
        let (codebook, columns) = (&self.census.codebook, self.schema.parts(block.factor));
        let mut parts = Vec::new();
        for part in &term.parts {
            let position =
                columns.iter().position(|c| c.0 == part.column && part.coding != Coding::Numeric);
            let Some(position) = position else { continue };
            let levels =
                BinnedLevels::new(self.census, &self.schema, columns[position].1, &part.levels)?;
            let code = |choice: Option<&Reference>| choice.map(|c| levels.reference(c)).transpose();
            parts.push(Categorical {
                position,
                omitted: code(omitted(part, self.models[0]))?,
                gives_way: code(gives_way(part, self.models[0]))?,
                levels,
            });
        }

        let mut found: BTreeMap<Vec<u32>, Variable> = BTreeMap::new();
        for cell in 0..block.levels {
            let codes = codebook.split(&self.schema, block.factor, cell);
            let leader = |part: &Categorical<'_>| part.levels.leader(codes[part.position]);
            let has_none = |part: &Categorical<'_>| {
                Some(leader(part)) == part.omitted || part.levels.is_left_out(leader(part))
            };
            if parts.iter().any(has_none) {
                continue;
            }
            let key = parts.iter().rev().map(|part| part.levels.place(leader(part))).collect();
            let mut texts = parts.iter().map(|part| part.levels.text(leader(part)));
            let name = |part: &Part| match part.coding {
                Coding::Numeric => part.name(""),
                _ => part.name(&texts.next().unwrap_or_default()),
            };
            let variable = found.entry(key).or_insert_with(|| Variable {
                is_single: self.is_single(&block.scale),
                is_indicator: block.scale.is_empty(),
                references: parts
                    .iter()
                    .filter(|part| Some(leader(part)) == part.gives_way)
                    .count(),
                ..Variable::indicator(term.parts.iter().map(name).collect::<Vec<_>>().join(":"))
            });
            variable.coordinates.push(block.offset + cell);
        }
        self.variables.extend(found.into_values());
        Ok(())
    }
}

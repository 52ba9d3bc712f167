//! One model for each level of a column.

use crate::control::Control;
use crate::data::Data;
use crate::error::{Error, Result};
use crate::index::{Label, Schema};
use crate::model::Model;
use crate::rows::{CountLevels, Rows, Sample};

impl Model {
    /// Each level that `column` has among this model's rows, in order, with the model
    /// [within](Self::within) it. It takes one pass.
    ///
    /// ```
    /// use fextx::{Frame, Model};
    ///
    /// let frame = Frame::new().with("pay", &[1, 3, 10, 30]).with("sex", &["F", "F", "M", "M"]);
    /// for (sex, model) in Model::new("pay").split("sex", &frame)? {
    ///     println!("{sex}: {}", model.fit(&frame)?.coefficient("Intercept")?.value);
    /// }
    /// # Ok::<(), fextx::Error>(())
    /// ```
    pub fn split<'a>(&self, column: &str, data: impl Into<Data<'a>>) -> Result<Vec<(Label, Self)>> {
        let levels = self.split_levels(column, &data.into(), &Control::default())?;
        let model = |level: Label| (level.clone(), self.clone().within(column, level));
        Ok(levels.into_iter().map(model).collect())
    }

    pub(crate) fn split_levels(
        &self,
        column: &str,
        data: &Data<'_>,
        control: &Control,
    ) -> Result<Vec<Label>> {
        if let Some((other, _)) = &self.within {
            return Err(Error::Model(format!("the model is already within a level of {other:?}")));
        }
        control.announce("finding the samples");
        let mut schema = Schema { subset: self.chosen_rows(), ..Schema::default() };
        let factor = schema.factor(&[column]);
        let rows = Rows::open(data, schema, control)?;
        let census = rows.run(&CountLevels::new(Vec::new()), control)?;
        if census.rows == 0 {
            return Err(Sample::of(&rows, 0).exhausted());
        }
        let (codebook, levels) = (&census.codebook, &census.codebook.levels[factor]);
        if 2 * levels.len() as u64 > census.rows {
            let problem = format!(
                "has {} values in {} rows, which is too many to fit a model to each",
                levels.len(),
                census.rows
            );
            return Err(Error::column(column, problem));
        }
        let order = codebook.order(rows.schema(), factor);
        Ok(order.into_iter().map(|code| levels.label(code as usize)).collect())
    }
}

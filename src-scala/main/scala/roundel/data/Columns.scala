package roundel.data

import java.util.Locale

import scala.util.Try

import org.apache.spark.sql.{AnalysisException, SparkSession}
import org.apache.spark.sql.catalyst.analysis.UnresolvedAttribute
import org.apache.spark.sql.catalyst.expressions.{Left => _, Right => _, _}
import org.apache.spark.sql.catalyst.plans.logical.{LogicalPlan, Project}
import org.apache.spark.sql.catalyst.util.DateTimeUtils
import org.apache.spark.sql.internal.SQLConf
import org.apache.spark.sql.types.{
  ArrayType,
  DataType,
  DoubleType,
  MapType,
  NullType,
  StructField,
  StructType
}

import roundel.InvalidInputException

/** The columns of a schema or a plan, looked up by Spark's own rules. */
private[roundel] final class Columns private (
    val attributes: Seq[Attribute],
    caseSensitive: Boolean,
    zone: String) {
  private val lookup = new AttributeSeq(attributes)

  def same(a: String, b: String): Boolean = if (caseSensitive) a == b else a.equalsIgnoreCase(b)

  /** Equal for names that are the same. */
  def fold(name: String): String = if (caseSensitive) name else name.toLowerCase(Locale.ROOT)

  def has(name: String): Boolean = attributes.exists(column => same(column.name, name))

  /** The session's time zone: a region, UTC, or an offset such as +05:30. */
  def timeZone: String =
    Some(DateTimeUtils.getZoneId(zone).normalized.getId).filter(_ != "Z").getOrElse("UTC")

  /** What `col(name)` would give or, failing that, the column that has exactly this name. */
  def find(name: String, role: Role): NamedExpression = {
    def resolve(parts: => Seq[String]): Either[Option[AnalysisException], NamedExpression] =
      try lookup.resolve(parts, same).toRight(None)
      catch { case e: AnalysisException => Left(Some(e)) }

    resolve(UnresolvedAttribute.parseAttributeName(name)) match {
      case Right(column) => column
      case Left(reason) => resolve(Seq(name)).getOrElse(throw notFound(name, role, reason))
    }
  }

  /** Whether `find` would. */
  def finds(name: String): Boolean = Try(find(name, Role.Feature)).isSuccess

  /** A column of a model, if it has a type that the model can read. */
  def findForScoring(column: Column): NamedExpression = {
    val found = Columns.typed(find(column.name, column.role), column.kind.usualType)
    column.checkSameKind(found.dataType)
    found
  }

  /** Refuses outputs that would share a name with an input or with each other. */
  def checkNew(outputs: Seq[StructField]): Unit =
    outputs.map(_.name).foldLeft(attributes.map(_.name)) { (taken, name) =>
      if (taken.exists(same(_, name))) {
        throw new InvalidInputException(
          s"The output column '$name' already exists. Drop or rename it, or give the output " +
            "another name.")
      }
      taken :+ name
    }

  private def notFound(name: String, role: Role, reason: Option[AnalysisException]) = {
    val shown = attributes.take(Columns.MostShown).map(_.name).mkString(", ")
    val more = if (attributes.size > Columns.MostShown) s", ... (${attributes.size} in all)" else ""
    val detail = reason.fold(s"The columns are: $shown$more.")(_.getSimpleMessage)
    val remedy =
      if (role == Role.Feature && name == "features")
        " To read other columns, set featuresCols and categoricalCols."
      else ""
    new InvalidInputException(s"Cannot find the ${role.title} column '$name'. $detail$remedy")
  }
}

private[roundel] object Columns {
  private val MostShown = 30

  def of(schema: StructType): Columns = {
    val attributes = schema.map(f => AttributeReference(f.name, f.dataType, f.nullable)())
    new Columns(attributes, SQLConf.get.caseSensitiveAnalysis, SQLConf.get.sessionLocalTimeZone)
  }

  def of(plan: LogicalPlan, session: SparkSession): Columns =
    new Columns(
      plan.output,
      session.conf.get(SQLConf.CASE_SENSITIVE.key).toBoolean,
      session.conf.get(SQLConf.SESSION_LOCAL_TIMEZONE.key))

  /** The column with a type, if it is of untyped nulls such as `lit(null)`, or of arrays of those. */
  def typed(column: NamedExpression, ofNull: => DataType): NamedExpression = {
    val value = column match {
      case alias: Alias => alias.child
      case other => other
    }
    Some(typedValue(value, ofNull)).filter(_ ne value).fold(column)(Alias(_, column.name)())
  }

  def typedValue(value: Expression, ofNull: => DataType): Expression = value.dataType match {
    case NullType => Literal(null, ofNull)
    case ArrayType(NullType, _) =>
      Cast(value, Some(ofNull).filter(_.isInstanceOf[ArrayType]).getOrElse(ArrayType(DoubleType)))
    case MapType(_, NullType, _) if ofNull.isInstanceOf[MapType] => Cast(value, ofNull, Some("UTC"))
    case _ => value
  }

  /** The plan, extended if need be so that each expression is one of its output attributes. */
  def materialize(
      expressions: Seq[Expression],
      plan: LogicalPlan): (Seq[Attribute], LogicalPlan) = {
    val named = expressions.map {
      case named: NamedExpression => named
      case other => Alias(other, other.sql)()
    }
    val added = named.filterNot(_.isInstanceOf[Attribute])
    (named.map(_.toAttribute), if (added.isEmpty) plan else Project(plan.output ++ added, plan))
  }
}

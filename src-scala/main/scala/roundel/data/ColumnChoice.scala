package roundel.data

import org.apache.spark.sql.catalyst.expressions.{Attribute, Expression, GetStructField}
import org.apache.spark.sql.types._

import roundel.InvalidInputException

/**
 * The columns that a network reads.
 *
 * @param automatic whether they were chosen by their types. The rows may then rule out some more.
 * @param leftOut the others, each with the reason
 */
private[roundel] final case class ColumnChoice(
    inputs: Seq[(String, Role)],
    automatic: Boolean = false,
    leftOut: Seq[(String, String)] = Nil)

private[roundel] object ColumnChoice {
  private type Path = List[String]

  /** Integers with such a name stand for things, and their size means nothing. */
  private val CodeName =
    "(?i:(.*[^a-z])?(id|key|code|zip|zipcode|sku))|.*[a-z](Id|ID|Key|Code|Zip)".r.pattern

  /** PySpark's CrossValidator and TrainValidationSplit leave such a column in the rows. */
  private val SplitName = ".+_[0-9a-f]{12}_rand".r.pattern

  /**
   * Gives each column, and each field of a struct, the role that its type suggests.
   *
   * @param reserved the columns that have other roles, such as the label
   */
  def byType(
      available: Columns,
      reserved: Seq[(String, Role)],
      excluded: Seq[String],
      texts: Seq[String]): ColumnChoice = {
    def paths(columns: Seq[(String, Role)]) =
      columns.map { case (name, role) => pathTo(available.find(name, role)) }
    def holds(others: Seq[Path], path: Path) =
      others.exists(other => other.corresponds(path.take(other.size))(available.same))
    val taken = paths(reserved)
    val unwanted = paths(excluded.map(_ -> Role.Excluded))
    val textPaths = paths(texts.map(_ -> Role.Text))
    texts.zip(textPaths).foreach { case (name, path) =>
      Role.Text.kindOf(name, available.find(name, Role.Text).dataType)
      if (holds(taken ++ unwanted, path)) {
        throw new InvalidInputException(
          s"The column '$name' is in textCols, but is also a label or in excludeCols. Take it out " +
            "of one of them.")
      }
    }

    def judge(parent: Path, fields: Seq[(String, DataType)]): Seq[(Path, Either[String, Role])] = {
      val namesakes = fields.groupBy(field => available.fold(field._1))
      fields.flatMap { case (name, dataType) =>
        val path = parent :+ name
        dataType match {
          case _ if holds(taken, path) => Nil
          case _ if holds(unwanted, path) => Seq(path -> Left("it is in excludeCols"))
          case _ if namesakes(available.fold(name)).size > 1 =>
            Seq(path -> Left("several columns have this name (rename them)"))
          case struct: StructType => judge(path, struct.map(f => f.name -> f.dataType))
          case _: StringType if holds(textPaths, path) => Seq(path -> Right(Role.Text))
          case _ => Seq(path -> roleOf(name, dataType))
        }
      }
    }
    val structs = available.attributes.filter(_.dataType.isInstanceOf[StructType]).map(_.name)
    val judged = judge(Nil, available.attributes.map(column => column.name -> column.dataType))
      .map { case (path, verdict) => nameOf(path, structs) -> verdict }
    val inputs = judged.collect { case (name, Right(role)) => name -> role }
    val leftOut = judged.collect { case (name, Left(reason)) => name -> reason }
    if (inputs.isEmpty) {
      val reasons = leftOut.take(10).map { case (name, why) => s" '$name' is left out: $why." }
      throw new InvalidInputException(
        s"There is no column to learn from, besides ${reserved.map(_._1).mkString(", ")}." +
          reasons.mkString)
    }
    ColumnChoice(inputs, automatic = true, leftOut)
  }

  /** The columns of the model that a fit starts from, whose weights need them all. */
  def asBefore(columns: Seq[Column], automatic: Boolean, excluded: Seq[String]): ColumnChoice = {
    def isWithin(name: String)(other: String) =
      s"$name.".regionMatches(true, 0, s"$other.", 0, other.length + 1)
    columns.find(column => excluded.exists(isWithin(column.name))).foreach { column =>
      throw new InvalidInputException(
        s"The column '${column.name}' is in excludeCols, but initialModel reads it. Keep the " +
          "column, or fit without initialModel.")
    }
    ColumnChoice(columns.map(column => column.name -> column.role), automatic)
  }

  /** The role that a type suggests, or else why it has none. */
  def roleOf(name: String, dataType: DataType): Either[String, Role] = dataType match {
    case _: StringType => Right(Role.Category)
    case ByteType | ShortType | IntegerType | LongType if CodeName.matcher(name).matches =>
      Right(Role.Category)
    case DoubleType if SplitName.matcher(name).matches =>
      Left("it is the random number by which PySpark's tuning splits the rows")
    case NullType => Left("it is always null, or of a type that Spark cannot read")
    case _ =>
      Seq[Role](Role.Feature, Role.Time, Role.Tags).find(_.accepts(dataType)).toRight(
        s"its type, ${dataType.simpleString.take(80)}, cannot be used (convert it)")
  }

  private def pathTo(expression: Expression): Path = expression match {
    case column: Attribute => List(column.name)
    case get: GetStructField => pathTo(get.child) :+ get.childSchema(get.ordinal).name
    case other => pathTo(other.children.head)
  }

  /** A column's own name will do, even with dots, unless it could be a field of a struct. */
  private def nameOf(path: Path, structs: Seq[String]): String = path match {
    case List(name) if !structs.exists(struct => name.startsWith(s"$struct.")) => name
    case _ =>
      path.map(part => if (part.exists(".`".contains(_))) s"`${part.replace("`", "``")}`" else part)
        .mkString(".")
  }
}
